//! Checks one key's history for linearizability, with the rule that an item may vanish.
//!
//! Every write stores a unique value, so the test of Gibbons and Korach ("Testing Shared Memories",
//! 1997) is exact. A remove counts as a write of "nothing". So does a miss, which lets an item
//! vanish but forbids its return.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug)]
pub enum Effect {
    Wrote(u64),
    /// A write whose future was dropped, which counts only if somebody read it.
    MayHaveWritten(u64),
    Read(u64),
    Cleared,
}

/// An operation, between two readings of one logical clock.
#[derive(Clone, Copy, Debug)]
pub struct Op {
    pub start: u64,
    pub end: u64,
    pub effect: Effect,
}

/// A write together with the reads of its value. The value must be current from the earliest end
/// among them to the latest start. If the latest start comes first, it need only be current at one
/// moment between the two.
#[derive(Clone, Copy, Debug)]
struct Zone {
    first_end: u64,
    last_start: u64,
}

pub fn check(ops: &[Op]) -> Result<(), String> {
    let zone_of = |op: &Op| Zone {
        first_end: op.end,
        last_start: op.start,
    };
    let (mut writes, mut zones) = (BTreeMap::new(), Vec::new());
    for op in ops {
        match op.effect {
            Effect::Wrote(id) => _ = writes.insert(id, (op.start, zone_of(op), true)),
            Effect::MayHaveWritten(id) => _ = writes.insert(id, (op.start, zone_of(op), false)),
            Effect::Cleared => zones.push(zone_of(op)),
            Effect::Read(_) => {}
        }
    }
    for op in ops {
        if let Effect::Read(id) = op.effect {
            let write = writes.get_mut(&id).filter(|(start, ..)| *start < op.end);
            let (_, zone, counts) = write.ok_or(format!("{op:?} read what was not yet written"))?;
            zone.first_end = zone.first_end.min(op.end);
            zone.last_start = zone.last_start.max(op.start);
            *counts = true;
        }
    }
    zones.extend(
        writes
            .into_values()
            .filter_map(|(_, zone, counts)| counts.then_some(zone)),
    );

    let (mut spans, moments): (Vec<Zone>, Vec<Zone>) =
        zones.iter().partition(|z| z.first_end < z.last_start);
    spans.sort_by_key(|span| span.first_end);
    if let Some(pair) = spans
        .windows(2)
        .find(|pair| pair[1].first_end < pair[0].last_start)
    {
        return Err(format!("two values were current at once: {pair:?}"));
    }
    for moment in moments {
        let before = &spans[..spans.partition_point(|span| span.first_end < moment.last_start)];
        if let Some(span) = before
            .last()
            .filter(|span| moment.first_end < span.last_start)
        {
            return Err(format!(
                "the value of {span:?} was read after {moment:?} replaced it"
            ));
        }
    }
    Ok(())
}

#[test]
fn the_checker_tells_legal_histories_from_illegal_ones() {
    use Effect::*;
    let is_legal = |ops: &[(u64, u64, Effect)]| {
        let ops = ops
            .iter()
            .map(|&(start, end, effect)| Op { start, end, effect });
        check(&ops.collect::<Vec<_>>()).is_ok()
    };
    assert!(is_legal(&[
        (0, 1, Wrote(1)),
        (2, 7, Wrote(2)),
        (3, 4, Read(1)),
        (5, 6, Read(2))
    ]));
    assert!(is_legal(&[
        (0, 1, Wrote(1)),
        (2, 5, Cleared),
        (3, 4, Read(1))
    ]));
    assert!(is_legal(&[
        (0, 1, Wrote(1)),
        (2, 3, MayHaveWritten(2)),
        (4, 5, Read(1))
    ]));

    assert!(
        !is_legal(&[(0, 1, Wrote(1)), (2, 3, Wrote(2)), (4, 5, Read(1))]),
        "stale"
    );
    assert!(
        !is_legal(&[(0, 1, Wrote(1)), (2, 3, Cleared), (4, 5, Read(1))]),
        "back after a miss"
    );
    assert!(
        !is_legal(&[(0, 1, Read(1)), (2, 3, Wrote(1))]),
        "from the future"
    );
    assert!(
        !is_legal(&[
            (0, 1, Wrote(1)),
            (2, 7, Wrote(2)),
            (3, 4, Read(2)),
            (5, 6, Read(1))
        ]),
        "new, then old"
    );
    assert!(
        !is_legal(&[(0, 1, MayHaveWritten(1)), (2, 3, Wrote(2)), (4, 5, Read(1))]),
        "landed late"
    );
}
