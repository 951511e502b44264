//! The macro that declares a public struct of statistics together with its exported metrics.

/// Describes one field of the statistics struct `T` for export.
pub(super) struct Metric<T> {
    pub name: &'static str,
    pub help: &'static str,
    /// A gauge is a current amount. Any other metric is a counter, which only grows.
    pub is_gauge: bool,
    pub read: fn(&T) -> u64,
}

/// Declares a struct with a `u64` field for each name in its `counters` and `gauges` blocks, with
/// `METRICS` to list those fields and `add_metrics` to sum them. Fields written inside the struct's
/// own braces come first, and are neither exported nor summed.
macro_rules! metrics {
    (
        $(#[$attribute:meta])+ pub struct $type:ident { $($other:tt)* }
        $($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ })+
    ) => {
        $(#[$attribute])+
        #[derive(Clone, Debug, Default, PartialEq)]
        #[non_exhaustive]
        pub struct $type {
            $($other)*
            $($($(#[doc = $doc])+ pub $name: u64,)+)+
        }

        impl $type {
            pub(in crate::stats) const METRICS: &[crate::stats::metric::Metric<Self>] = &[$($(crate::stats::metric::Metric {
                name: stringify!($name),
                help: concat!($($doc),+),
                is_gauge: crate::stats::metric::metrics!(@$kind),
                read: |stats| stats.$name,
            },)+)+];

            pub(in crate::stats) fn add_metrics(&mut self, other: &Self) {
                $($(self.$name += other.$name;)+)+
            }
        }
    };
    (@counters) => { false };
    (@gauges) => { true };
}
pub(super) use metrics;
