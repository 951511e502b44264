//! Line charts as inline SVG, and bar charts as plain boxes.

use maud::{Markup, html};

use super::axis::Axis;

const WIDTH: f64 = 540.0;
const HEIGHT: f64 = 240.0;
/// The edges of the plot. The rest is for labels.
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 26.0;
/// The number of colours in the style sheet. Further lines reuse the colours, and are dashed.
const COLOURS: usize = 6;
/// A line with more points than this shows no dots.
const MAX_DOTS: usize = 24;

pub struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct LineChart {
    pub x: Axis,
    pub y: Axis,
    pub lines: Vec<Line>,
    /// The end of the warm-up on the x axis. The plot is shaded up to there.
    pub warmup_until: Option<f64>,
}

pub struct Bar {
    pub label: String,
    pub value: f64,
    pub text: String,
    pub colour: usize,
}

fn style_of(series: usize) -> String {
    let dashed = if series / COLOURS % 2 == 1 {
        " dashed"
    } else {
        ""
    };
    format!("c{}{dashed}", series % COLOURS)
}

fn card(title: &str, note: &str, body: Markup) -> Markup {
    html! { section.card { h2 { (title) " " small { (note) } } (body) } }
}

impl LineChart {
    pub fn render(&self, title: &str, note: &str) -> Markup {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        if points().next().is_none() {
            return card(title, note, html! { p { "Nothing was measured." } });
        }
        let xs = self.x.fit(points().map(|point| point.0), true);
        let ys = self.y.fit(points().map(|point| point.1), false);
        let tenths = |pixels: f64| (pixels * 10.0).round() / 10.0;
        let across = |position: f64| tenths(LEFT + position * (RIGHT - LEFT));
        let up = |position: f64| tenths(BOTTOM - position * (BOTTOM - TOP));
        let at = |&(x, y): &(f64, f64)| (across(xs.position(x)), up(ys.position(y)));
        let path = |line: &Line| -> String {
            let corners = line.points.iter().map(at);
            corners.map(|(x, y)| format!("{x},{y} ")).collect()
        };
        let body = html! {
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img" aria-label=(title) {
                @if let Some(end) = self.warmup_until {
                    @let width = tenths(xs.position(end).clamp(0.0, 1.0) * (RIGHT - LEFT));
                    rect.warmup x=(LEFT) y=(TOP) width=(width) height=(BOTTOM - TOP) { title { "warm-up" } }
                }
                @for (position, label) in ys.labels() {
                    line.grid x1=(LEFT) x2=(RIGHT) y1=(up(position)) y2=(up(position)) {}
                    text x=(LEFT - 8.0) y=(up(position) + 4.0) text-anchor="end" { (label) }
                }
                @for (position, label) in xs.labels() {
                    text x=(across(position)) y=(HEIGHT - 8.0) text-anchor="middle" { (label) }
                }
                @for (series, line) in self.lines.iter().enumerate() {
                    g class=(style_of(series)) {
                        polyline points=(path(line)) {}
                        @for point in line.points.iter().filter(|_| line.points.len() <= MAX_DOTS) {
                            circle cx=(at(point).0) cy=(at(point).1) r="3" {
                                title { (line.name) ", " (self.x.format(point.0)) ": " (self.y.format(point.1)) }
                            }
                        }
                    }
                }
            }
            .legend {
                @for (series, line) in self.lines.iter().enumerate() {
                    span { i class=(style_of(series)) {} (line.name) }
                }
                @if self.warmup_until.is_some() { span { i.warmup {} "warm-up" } }
            }
        };
        card(title, note, body)
    }
}

pub fn bar_chart(title: &str, note: &str, bars: &[Bar]) -> Markup {
    let most = bars
        .iter()
        .map(|bar| bar.value)
        .fold(f64::MIN_POSITIVE, f64::max);
    let width = |bar: &Bar| format!("width:{:.1}%", bar.value.max(0.0) / most * 100.0);
    let body = html! {
        .bars {
            @for bar in bars {
                span { (bar.label) }
                div { div class=(style_of(bar.colour)) style=(width(bar)) {} }
                span { (bar.text) }
            }
        }
    };
    card(title, note, body)
}
