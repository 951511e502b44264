//! Reads the configs of CacheLib's CacheBench as scenarios. `cache_config` and `flash_config` read
//! a config's `cache_config` object, and `test_config` and `distributions` read its `test_config`
//! object. A path in a config is never written to.

mod cache_config;
mod context;
mod distributions;
mod fit;
mod flash_config;
mod json;
mod section;
mod test_config;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use self::context::ConfigContext;
pub use self::fit::check_fit;
use self::section::Section;
use super::spec::Scenario;
use crate::system::terminal;

/// Reads a scenario for each config in the file, and warns about the settings that have no effect.
pub fn load(path: &Path, scale: f64) -> Result<Vec<Scenario>> {
    let name = path.display().to_string();
    let mut context = ConfigContext {
        folder: path.parent().unwrap_or(Path::new("")),
        scale,
        unused: BTreeSet::new(),
    };
    let scenarios = json::read(path)
        .and_then(|json| read_all(&name, json, &mut context))
        .context(name.clone())?;
    if !context.unused.is_empty() {
        let unused = Vec::from_iter(context.unused).join(", ").replace('\n', " ");
        terminal::log(format_args!(
            "warning: {name}: these settings have no effect here: {unused}"
        ));
    }
    Ok(scenarios)
}

fn read_all(name: &str, json: Value, context: &mut ConfigContext<'_>) -> Result<Vec<Scenario>> {
    let title = match context.scale {
        1.0 => name.to_owned(),
        scale => format!("{name} at scale {scale}"),
    };
    let Value::Array(configs) = json else {
        return Ok(vec![read_one(title, json, context)?]);
    };
    ensure!(!configs.is_empty(), "the array of configs is empty");
    let read = |(at, config): (usize, Value)| {
        let part = format!("config {}", at + 1);
        read_one(format!("{title}, {part}"), config, context).context(part)
    };
    configs.into_iter().enumerate().map(read).collect()
}

fn read_one(title: String, json: Value, context: &mut ConfigContext<'_>) -> Result<Scenario> {
    let mut top = Section::new("the config", json)?;
    let mut part = |key: &str| {
        (top.section(key)?)
            .with_context(|| format!("{key} is missing, so this is no CacheBench config"))
    };
    let mut test_config = part("test_config")?;
    test_config::ensure_supported(&mut test_config)?;
    let mut cache_config = part("cache_config")?;

    let cache = cache_config::read(&mut cache_config, context)?;
    let (workload, load) = test_config::read(&mut test_config, cache.pool_count(), context)?;
    let sections = [top, cache_config, test_config].into_iter();
    context.unused.extend(sections.flat_map(Section::unused));
    Ok(Scenario::new(title, workload, cache, load))
}
