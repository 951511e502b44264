//! The commands that concern the whole server.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use super::words::{self, BAD_EXPIRY, Words};
use super::{BAD_FORMAT, Done, Request, Session, Stop};
use crate::counters::Count;
use crate::entry::now_millis;
use crate::server::Order;

/// Clients choose their commands by the memcached release that this starts with.
pub const VERSION: &str = concat!("1.6.18-slabtier-", env!("CARGO_PKG_VERSION"));

impl Session<'_, '_> {
    pub(super) async fn flush_all(
        &mut self,
        mut words: Words<'_>,
        request: &mut Request<'_>,
    ) -> Done {
        let [] = words.expect(2, request)?;
        let at_millis = match words
            .next()
            .filter(|word| *word != b"noreply" || !request.is_silent)
        {
            Some(delay) => words::expiry_millis(delay).ok_or(BAD_EXPIRY)?,
            None => None,
        };
        let later_millis = at_millis.filter(|&at| at > now_millis());
        self.store.counters.add(Count::Flushes, 1);
        // The main thread outlives every connection that can still be answered.
        let _ = self.server.orders.send(Order::FlushAt(later_millis));
        if later_millis.is_none() {
            self.store.cache.clear().await?;
        }
        self.say(request, "OK")
    }

    /// The level is checked, and changes nothing: what is logged is the operator's choice.
    pub(super) fn verbosity(&mut self, mut words: Words<'_>, request: &mut Request<'_>) -> Done {
        let [level] = words.expect(1, request)?;
        request.is_silent |= level == b"noreply";
        words::number::<u32>(level).ok_or(BAD_FORMAT)?;
        self.say(request, "OK")
    }

    fn stat(&mut self, name: &str, value: impl Display) {
        self.output.line(format!("STAT {name} {value}"));
    }

    pub(super) fn stats(&mut self, mut words: Words<'_>) -> Done {
        let server = self.server;
        match words.next() {
            None => self.general_stats(),
            Some(b"settings") => {
                self.stat("maxbytes", server.dram_bytes);
                self.stat("maxconns", server.max_connections);
                self.stat("item_size_max", server.max_value_bytes);
                self.stat("evictions", "on");
                self.stat("cas_enabled", "yes");
            }
            // These describe memcached's own slabs. Tools that ask for them get none.
            Some(b"items" | b"slabs" | b"sizes") => {}
            Some(b"reset") => {
                server.counters.reset();
                self.output.line("RESET");
                return Ok(());
            }
            Some(_) => return Err(Stop::Unknown),
        }
        self.output.line("END");
        Ok(())
    }

    fn general_stats(&mut self) {
        let (server, stats) = (self.server, self.store.cache.stats());
        self.stat("pid", std::process::id());
        self.stat("uptime", server.started.elapsed().as_secs());
        self.stat("time", now_millis() / 1000);
        self.stat("version", VERSION);
        let numbers = [
            ("pointer_size", usize::BITS.into()),
            ("threads", server.cache.shard_count() as u64),
            ("max_connections", server.max_connections as u64),
            ("curr_connections", server.connections.load(Relaxed) as u64),
            ("limit_maxbytes", server.dram_bytes),
            ("bytes", stats.dram_item_bytes),
            ("curr_items", stats.dram_items + stats.flash_items),
            (
                "evictions",
                stats.lost_evicted + stats.lost_flash_busy + stats.flash_evictions,
            ),
            ("dram_items", stats.dram_items),
            ("dram_hits", stats.dram_hits),
            ("flash_items", stats.flash_items),
            ("flash_hits", stats.flash_hits),
            ("flash_bytes_written", stats.flash_bytes_written),
            ("flash_errors", stats.flash_errors),
        ];
        (numbers.into_iter().chain(server.counters.totals()))
            .for_each(|(name, value)| self.stat(name, value));
    }
}
