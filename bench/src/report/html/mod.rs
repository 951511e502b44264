//! The building blocks of an HTML page. A page has no scripts and loads nothing. The templates
//! escape all text, so a name from a user's file cannot inject markup.

mod axis;
mod chart;

use std::env;

use maud::{DOCTYPE, Markup, PreEscaped, html};

pub use self::axis::Axis;
pub use self::chart::{Bar, Line, LineChart, bar_chart};
use crate::system::host::Machine;
use crate::units::{format_count, format_size};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

pub fn document(title: &str, subtitle: &str, body: Markup) -> Markup {
    let words: Vec<String> = env::args_os()
        .skip(1)
        .map(|word| word.to_string_lossy().into())
        .collect();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) " · slabtier-bench" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header { h1 { (title) } p { (subtitle) } }
                main { (body) }
                footer { code { "slabtier-bench " (words.join(" ")) } }
            }
        }
    }
}

pub fn warnings(wrong_values: u64, is_interrupted: bool) -> Markup {
    html! {
        @if wrong_values > 0 { p.warning { (format_count(wrong_values)) " of the values read were wrong." } }
        @if is_interrupted { p.warning { "This was interrupted, and shows only what was done." } }
    }
}

/// Large figures, each with its label.
pub fn tiles(figures: &[(String, String)]) -> Markup {
    html! {
        .tiles { @for (label, figure) in figures { .card { strong { (figure) } span { (label) } } } }
    }
}

pub fn facts(lines: &[(&str, String)]) -> Markup {
    html! { dl { @for (label, text) in lines { dt { (label) } dd { (text) } } } }
}

/// A table whose first row is the header.
pub fn table(rows: &[Vec<String>]) -> Markup {
    html! {
        .scrolls { table {
            @for (at, row) in rows.iter().enumerate() {
                tr { @for cell in row { @if at == 0 { th { (cell) } } @else { td { (cell) } } } }
            }
        } }
    }
}

/// Two cards, which list the settings and describe the machine.
pub fn settings_and_machine(settings: &[(&str, String)], machine: &Machine) -> Markup {
    let build = if machine.debug_build {
        ", a debug build"
    } else {
        ""
    };
    let machine = [
        ("processor", machine.cpu.clone()),
        ("cores", machine.cores.to_string()),
        ("memory", format_size(machine.memory_bytes)),
        ("kernel", format!("Linux {}", machine.kernel)),
        ("slabtier", format!("{}{build}", machine.version)),
    ];
    html! {
        .charts {
            section.card { h2 { "Settings" } (facts(settings)) }
            section.card { h2 { "Machine" } (facts(&machine)) }
        }
    }
}
