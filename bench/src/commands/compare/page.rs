//! The page of `compare`: a bar for each cache in each row.

use maud::{Markup, html};

use super::fixture::VALUE_BYTES;
use super::row::{Unit, flag_name};
use super::summary::{Comparison, RowResult};
use crate::report::html::{self, Bar};
use crate::report::{HtmlPage, Report};
use crate::units::{format_brief, format_count};
use crate::workload::synthetic::{KEY_BYTES, ZIPF_EXPONENT};

impl HtmlPage for Comparison {
    fn page(&self) -> Markup {
        let rounds = self.results.iter().map(|figure| figure.rounds).max();
        let settings = [
            (
                "items",
                format!(
                    "{} of {KEY_BYTES} + {VALUE_BYTES} bytes",
                    format_count(self.items)
                ),
            ),
            ("popularity", format!("Zipf {ZIPF_EXPONENT}")),
            ("rounds", rounds.unwrap_or(0).to_string()),
        ];
        let body = html! {
            (html::warnings(self.wrong_values(), self.totals().interrupted))
            .charts {
                @for figures in self.results.chunk_by(|a, b| a.row == b.row) { (chart(figures)) }
            }
            (html::settings_and_machine(&settings, &self.machine))
        };
        html::document(
            "slabtier beside its peers",
            "Medians, with the range over the rounds",
            body,
        )
    }
}

fn chart(figures: &[RowResult]) -> Markup {
    let row = figures[0].row;
    let bar = |figure: &RowResult| {
        let words = |number: f64| match figure.unit {
            Unit::OpsPerSec => format!("{}/s", format_brief(number)),
            unit => unit.format(number),
        };
        let [median, min, max] = [figure.median, figure.min, figure.max].map(words);
        Bar {
            label: flag_name(figure.cache),
            value: figure.median,
            text: match figure.rounds {
                1 => median,
                _ => format!("{median} ({min} to {max})"),
            },
            colour: figure.cache as usize,
        }
    };
    let bars: Vec<Bar> = figures.iter().map(bar).collect();
    let note = match figures[0].best_peer_summary() {
        Some(verdict) => format!("{}: {verdict}", row.describe()),
        None => row.describe(),
    };
    html::bar_chart(&flag_name(row), &note, &bars)
}
