//! Reports, as text, as JSON and as HTML pages.
//!
//! `run` holds the figures of one run, which `text` and `page` present. `series` combines several
//! runs. `output` prints any command's report and chooses the exit status.

mod engines;
pub mod html;
mod latency;
mod output;
mod page;
mod run;
mod series;
mod table;
mod text;

pub use self::output::{HtmlPage, OutputArgs, Report, Totals};
pub use self::run::{RunFacts, RunReport};
pub use self::series::SeriesReport;
