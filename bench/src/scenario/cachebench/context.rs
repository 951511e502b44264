//! The state that is shared while the configs of one file are read.

use std::collections::BTreeSet;
use std::path::Path;

/// What reading a config needs from outside it, and the unused settings found so far.
pub struct ConfigContext<'a> {
    /// The folder of the config file.
    pub folder: &'a Path,
    pub scale: f64,
    /// The settings that have no effect here.
    pub unused: BTreeSet<String>,
}

impl ConfigContext<'_> {
    /// Multiplies `count` by the scale. Scaling does not take it below `floor`.
    pub fn scaled(&self, count: u64, floor: u64) -> u64 {
        match self.scale {
            1.0 => count,
            scale => ((count as f64 * scale).round() as u64).max(floor.min(count)),
        }
    }
}
