//! The page of `compare`: a bar for each cache in each row.

use maud::{Markup, html};

use super::row::{Unit, name_of};
use super::stage::VALUE_BYTES;
use super::summary::{Comparison, Figure};
use crate::html::{self, Bar};
use crate::output::Report;
use crate::synthetic::{KEY_BYTES, ZIPF_EXPONENT};
use crate::units::{brief, count};

pub fn render(comparison: &Comparison) -> Markup {
    let rounds = comparison.results.iter().map(|figure| figure.rounds).max();
    let settings = [
        (
            "items",
            format!(
                "{} of {KEY_BYTES} + {VALUE_BYTES} bytes",
                count(comparison.items)
            ),
        ),
        ("popularity", format!("Zipf {ZIPF_EXPONENT}")),
        ("rounds", rounds.unwrap_or(0).to_string()),
    ];
    let body = html! {
        (html::warnings(comparison.wrong_values(), comparison.totals().interrupted))
        .charts {
            @for figures in comparison.results.chunk_by(|a, b| a.row == b.row) { (chart(figures)) }
        }
        (html::circumstances(&settings, &comparison.machine))
    };
    html::document(
        "slabtier beside its peers",
        "Medians, with the range over the rounds",
        body,
    )
}

fn chart(figures: &[Figure]) -> Markup {
    let row = figures[0].row;
    let bar = |figure: &Figure| {
        let words = |number: f64| match figure.unit {
            Unit::OpsPerSec => format!("{}/s", brief(number)),
            unit => unit.format(number),
        };
        let [median, min, max] = [figure.median, figure.min, figure.max].map(words);
        Bar {
            label: name_of(figure.cache),
            value: figure.median,
            text: match figure.rounds {
                1 => median,
                _ => format!("{median} ({min} to {max})"),
            },
            colour: figure.cache as usize,
        }
    };
    let bars: Vec<Bar> = figures.iter().map(bar).collect();
    let note = match figures[0].against_best_peer() {
        Some(verdict) => format!("{}: {verdict}", row.describe()),
        None => row.describe(),
    };
    html::bar_chart(&name_of(row), &note, &bars)
}
