//! Reads the run records, and decides whether the cache recovers from an earlier run.

use std::sync::Arc;

use slabtier_io::{PriorContents, Volume};
use slabtier_shards::persistence::{ColdReason, FoundRecord, RecoveryPlan, RunRecord};
use slabtier_shards::{Clock, first_serial_at};

use super::host;
use super::plan::Plan;
use crate::persistence::{RunRecordWriter, StateDir, read_run, read_superblock, slice_id};
use crate::runtime::CacheClock;
use crate::{Builder, Result};

fn record_on_flash(volume: &Volume) -> FoundRecord {
    match volume.found() {
        PriorContents::New | PriorContents::Overwritten => FoundRecord::Missing,
        PriorContents::Intact => read_run(volume),
        // Even if the items on flash are lost, its record still shows whether the state directory is
        // current.
        PriorContents::Resized | PriorContents::Changed | PriorContents::Damaged => volume
            .with_old_label()
            .map_or(FoundRecord::Damaged, |old| read_run(&old)),
    }
}

/// The record of a new run with `plan`.
fn new_record(
    builder: &Builder,
    plan: &Plan,
    dir: Option<&StateDir>,
    volume: Option<&Volume>,
) -> Result<RunRecord> {
    let (token, shard) = (host::random()?, &plan.shards[0]);
    Ok(RunRecord {
        token,
        earlier_token: token,
        has_state_dir: dir.is_some(),
        has_flash: volume.is_some(),
        has_versions: builder.versions,
        shards: plan.shards.len() as u32,
        slab_bytes: shard.dram.slab_bytes as u32,
        hash_seed: plan.hash_seed,
        boot_digest: dir.map_or(0, |dir| dir.boot_digest),
        flash_layout: volume
            .zip(shard.flash.as_ref())
            .map_or(0, |(volume, flash)| slice_id(volume, flash)),
        ..RunRecord::default()
    })
}

/// Decides what can be recovered from `dir` and `volume`. To recover, it changes `plan` to the
/// earlier run's hash seed and layout of flash and, if the user set no number of shards, to that run's number.
pub(super) fn plan_recovery(
    builder: &Builder,
    plan: &mut Plan,
    dir: Option<StateDir>,
    volume: Option<Arc<Volume>>,
) -> Result<RunRecordWriter> {
    let state = dir
        .as_ref()
        .map_or(FoundRecord::Unused, |dir| dir.found.clone());
    let flash = volume
        .as_deref()
        .map_or(FoundRecord::Unused, record_on_flash);
    let evaluate = |plan: &Plan| {
        let run = new_record(builder, plan, dir.as_ref(), volume.as_deref())?;
        let recovery_plan = match builder.warm_restart {
            true => RecoveryPlan::of(&run, &state, &flash),
            false => RecoveryPlan::cold(ColdReason::NotKept),
        };
        Ok((run, recovery_plan))
    };
    let (mut run, mut recovery_plan) = evaluate(plan)?;
    let mut settings = builder.clone();
    // Items can be found only with the same number of shards, so keep the earlier number unless the
    // user set one.
    if let (None, FoundRecord::Valid(last), _) | (None, _, FoundRecord::Valid(last)) =
        (builder.shards, &state, &flash)
        && last.shards != run.shards
        && let Ok(other) = Plan::new(&builder.clone().shards(last.shards as usize))
        && let evaluated @ (
            _,
            RecoveryPlan {
                earlier: Some(_), ..
            },
        ) = evaluate(&other)?
    {
        let (kept, fresh) = (last.shards, run.shards);
        tracing::info!(
            kept,
            fresh,
            "the earlier number of shards is kept; set `shards` to change it"
        );
        (*plan, (run, recovery_plan)) = (other, evaluated);
        settings = settings.shards(kept as usize);
    }
    // Flash keeps the layout that it was given when it last started empty, also after a resize.
    if recovery_plan.flash.is_some()
        && let Some(superblock) = volume.as_deref().and_then(read_superblock)
        && let Some(flash) = &mut settings.flash
    {
        flash.earlier = Some(superblock);
        if let Ok(other) = Plan::new(&settings)
            && let evaluated @ (_, RecoveryPlan { flash: None, .. }) = evaluate(&other)?
        {
            if !other.superblock().is_some_and(|kept| kept.has_pool(0))
                && plan.superblock().is_some_and(|fresh| fresh.has_pool(0))
            {
                tracing::info!(
                    "flash keeps its fixed split between the engines until it next starts empty"
                );
            }
            (*plan, (run, recovery_plan)) = (other, evaluated);
        }
    }
    // Time and serials go on from the last run even if its items are not recovered, because clients
    // may have kept its versions.
    let found = [&state, &flash].into_iter().filter_map(FoundRecord::valid);
    let latest = found.max_by_key(|run| run.first_serial);
    let last = recovery_plan.earlier.as_ref().or(latest);
    let clock_record = last.and_then(|last| last.clock);
    let clock = CacheClock::new(builder.clock.clone(), host::boot_id()?, clock_record);
    run.first_serial = first_serial_at(clock.now_millis().max(clock.system_millis()));
    last.into_iter().for_each(|last| run.skip_serials_of(last));
    let run_records = RunRecordWriter::new(
        run,
        recovery_plan,
        (dir, volume),
        clock,
        host::random()?,
        builder.warm_restart,
    );
    plan.hash_seed = run_records.hash_seed();
    Ok(run_records)
}
