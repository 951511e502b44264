//! The distributions of `test_config`: each pool's keys, sizes, popularity and operations.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use slabtier::MAX_KEY_BYTES;

use super::context::ConfigContext;
use super::json;
use super::section::Section;
use crate::request::{MAX_VALUE_BYTES, Op};
use crate::scenario::spec::WorkloadSpec;
use crate::setup::LARGE_ITEM_BYTES;
use crate::workload::{Action, MixSpec, PoolMix, Popularity, SizeDistribution, WeightedChoice};

/// Leaves as many ids again for lone keys, which are keys that are requested only once.
const MAX_KEYS: u64 = 1 << 62;
const MAX_CHAINED_ITEMS: u32 = 4096;

/// What the distributions need from the rest of the config.
pub struct DistributionInputs<'a> {
    /// The folder that file names are relative to.
    pub folder: &'a Path,
    /// The number of pools in the cache.
    pub pools: usize,
    pub get: Op,
    pub set: Op,
}

/// The distributions of one pool, or of all pools if the config gives only one set.
struct PoolDistribution {
    actions: WeightedChoice<Action>,
    key_sizes: SizeDistribution,
    value_sizes: SizeDistribution,
    chained_items: Option<(SizeDistribution, SizeDistribution)>,
    /// The number of objects and the weight of each popularity group. `None` selects a normal
    /// distribution.
    groups: Option<(Vec<f64>, Vec<f64>)>,
}

pub fn read(
    config: &mut Section,
    inputs: &DistributionInputs<'_>,
    context: &mut ConfigContext<'_>,
) -> Result<WorkloadSpec> {
    let op_shares: Vec<f64> = config.take("opPoolDistribution")?.unwrap_or(vec![1.0]);
    let key_shares: Vec<f64> = config.take("keyPoolDistribution")?.unwrap_or(vec![1.0]);
    let (used, pools) = (op_shares.len(), inputs.pools);
    ensure!(
        used <= pools,
        "opPoolDistribution has {used} entries, and numPools is {pools}"
    );
    ensure!(
        key_shares.len() >= used,
        "opPoolDistribution has {used} entries, and keyPoolDistribution only {}",
        key_shares.len()
    );
    let shares =
        WeightedChoice::new(op_shares.iter().copied().enumerate()).context("opPoolDistribution")?;
    let key_total: f64 = key_shares.iter().sum();
    ensure!(key_total > 0.0, "keyPoolDistribution: no weight is above 0");
    let keys = context.scaled(config.required("numKeys")?, 1);
    ensure!(keys <= MAX_KEYS, "numKeys is over the limit of {MAX_KEYS}");

    let distributions = distributions(config, inputs, context)?;
    ensure!(
        distributions.len() == 1 || distributions.len() >= used,
        "opPoolDistribution has {used} entries, and poolDistributions only {}",
        distributions.len()
    );
    let mut mix = MixSpec {
        keys: 0,
        pools: Vec::new(),
        shares,
    };
    for (pool, key_share) in key_shares[..used].iter().enumerate() {
        let distribution = distributions.get(pool).unwrap_or(&distributions[0]);
        let keys = ((keys as f64 * key_share / key_total).round() as u64).clamp(1, keys);
        let popularity = match &distribution.groups {
            Some((objects, weights)) => Popularity::grouped(keys, objects, weights)
                .context("popularityBuckets and popularityWeights")?,
            None => Popularity::normal(keys)?,
        };
        mix.pools.push(PoolMix {
            pool: pool as u16,
            first_id: mix.keys,
            popularity,
            actions: distribution.actions.clone(),
            key_sizes: distribution.key_sizes.clone(),
            value_sizes: distribution.value_sizes.clone(),
            chained_items: distribution.chained_items.clone(),
        });
        mix.keys += keys;
    }
    Ok(WorkloadSpec::Mix {
        item_bytes: mix.pools.iter().flat_map(usual_item_bytes).collect(),
        mix: Arc::new(mix),
    })
}

/// The mean sizes of a pool's small items and of its large items, which flash stores separately.
fn usual_item_bytes(pool: &PoolMix) -> impl Iterator<Item = usize> {
    let key_bytes = pool.key_sizes.mean(0..usize::MAX).unwrap_or(0).max(1);
    let values = [0..LARGE_ITEM_BYTES, LARGE_ITEM_BYTES..usize::MAX]
        .map(|range| pool.value_sizes.mean(range));
    values
        .into_iter()
        .flatten()
        .map(move |bytes| key_bytes + bytes)
}

/// Reads `poolDistributions`, or else the one set of distributions in `config`. Returns at least
/// one.
fn distributions(
    config: &mut Section,
    inputs: &DistributionInputs<'_>,
    context: &mut ConfigContext<'_>,
) -> Result<Vec<PoolDistribution>> {
    let listed: Vec<Value> = config.or_default("poolDistributions")?;
    if listed.is_empty() {
        return Ok(vec![distribution(config, inputs)?]);
    }
    let read = |(at, value): (usize, Value)| {
        let mut section = Section::new(format!("poolDistributions[{at}]"), value)?;
        let distribution = distribution(&mut section, inputs);
        context.unused.extend(section.unused());
        distribution
    };
    listed.into_iter().enumerate().map(read).collect()
}

fn distribution(config: &mut Section, inputs: &DistributionInputs<'_>) -> Result<PoolDistribution> {
    let has_chained_items = config
        .peek::<f64>("addChainedRatio")?
        .is_some_and(|weight| weight > 0.0);
    let mut weights = Vec::new();
    for (key, action) in [
        ("getRatio", Action::OnKnownKey(inputs.get)),
        ("setRatio", Action::OnKnownKey(inputs.set)),
        ("delRatio", Action::OnKnownKey(Op::Remove)),
        ("addChainedRatio", Action::OnKnownKey(Op::AppendTail)),
        ("updateRatio", Action::OnKnownKey(Op::Replace)),
        ("couldExistRatio", Action::OnKnownKey(Op::CouldExist)),
        ("loneGetRatio", Action::OnLoneKey(inputs.get)),
        ("loneSetRatio", Action::OnLoneKey(inputs.set)),
    ] {
        weights.push((action, config.or_default(key)?));
    }
    let actions = WeightedChoice::new(weights)
        .with_context(|| format!("{}: getRatio, setRatio and the other ratios", config.name))?;

    let mut size_file = file(config, "valSizeDistFile", inputs.folder)?;
    let value_sizes = sizes(
        size_file.as_mut().unwrap_or(config),
        "valSizeRange",
        MAX_VALUE_BYTES,
    )?;
    let mut popularity_file = file(config, "popDistFile", inputs.folder)?;
    let has_file = popularity_file.is_some();
    let popularity = popularity_file.as_mut().unwrap_or(config);
    let objects: Vec<f64> = popularity.or_default("popularityBuckets")?;
    let weights: Vec<f64> = popularity.or_default("popularityWeights")?;
    let has_groups = has_file || !objects.is_empty() || !weights.is_empty();

    let chained_items = match has_chained_items {
        true => Some((
            sizes(config, "chainedItemLengthRange", MAX_CHAINED_ITEMS)?,
            sizes(config, "chainedItemValSizeRange", MAX_VALUE_BYTES)?,
        )),
        false => None,
    };
    Ok(PoolDistribution {
        actions,
        key_sizes: sizes(config, "keySizeRange", MAX_KEY_BYTES as u32)?,
        value_sizes,
        chained_items,
        groups: has_groups.then_some((objects, weights)),
    })
}

/// The contents of the file that `key` names, if it names one.
fn file(config: &mut Section, key: &str, folder: &Path) -> Result<Option<Section>> {
    let name: String = config.or_default(key)?;
    if name.is_empty() {
        return Ok(None);
    }
    let path = folder.join(&name);
    let json = json::read(&path).with_context(|| format!("{key} {}", path.display()))?;
    Section::new(name, json).map(Some)
}

fn sizes(config: &mut Section, key: &str, limit: u32) -> Result<SizeDistribution> {
    let bounds: Vec<f64> = config.or_default(key)?;
    let weights: Vec<f64> = config.or_default(&format!("{key}Probability"))?;
    ensure!(!bounds.is_empty(), "{}.{key} is missing", config.name);
    SizeDistribution::new(&bounds, &weights, limit)
        .with_context(|| format!("{}.{key}", config.name))
}
