//! The sizes of the host's memory pages.

use std::sync::LazyLock;

/// The smallest base page of any supported host.
const SMALLEST_PAGE_BYTES: usize = 4096;

/// The units in which memory becomes resident, and in which it can be returned to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageSizes {
    /// An ordinary page: a power of two, and at least the host's.
    pub base_bytes: usize,
    /// A transparent huge page, if those may be used.
    pub huge_bytes: Option<usize>,
}

impl PageSizes {
    /// The sizes that the kernel reports.
    pub fn of_host() -> Self {
        static HOST: LazyLock<PageSizes> = LazyLock::new(|| {
            let base_bytes = rustix::param::page_size();
            PageSizes {
                base_bytes,
                huge_bytes: cfg!(target_os = "linux").then(|| huge_page_bytes(base_bytes)),
            }
        });
        *HOST
    }

    /// These sizes, but without huge pages unless they are `wanted`.
    pub(crate) fn huge_if(self, wanted: bool) -> Self {
        Self {
            huge_bytes: self.huge_bytes.filter(|_| wanted),
            ..self
        }
    }

    /// These sizes, but without huge pages unless `bytes` fill at least `count` of them. Huge pages
    /// round what is resident up, so they suit only memory for which that is a small share.
    pub(crate) fn huge_if_filled(self, bytes: usize, count: usize) -> Self {
        self.huge_if(self.huge_bytes.is_some_and(|huge| bytes / huge >= count))
    }

    /// What rounding up to base pages can cost this many `mappings`, beyond the cost with the
    /// smallest pages, which the fixed costs of a shard include.
    pub(crate) fn rounding_bytes(self, mappings: usize) -> usize {
        mappings * self.base_bytes.saturating_sub(SMALLEST_PAGE_BYTES)
    }
}

/// Asks Linux for the size of a huge page. A process that cannot see `/sys` may still get huge
/// pages, each of which spans one page of 8-byte page table entries.
fn huge_page_bytes(base_bytes: usize) -> usize {
    let text = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
    let bytes = text.ok().and_then(|text| text.trim().parse::<usize>().ok());
    (bytes.filter(|bytes| bytes.is_power_of_two())).unwrap_or(base_bytes / 8 * base_bytes)
}
