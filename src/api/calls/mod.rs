//! The calls that all three handles have, with one file for each group. A call is declared and
//! documented once, and [`calls!`] turns it into a method of `Cache`, `Blocking` and `Local`.

/// The entries of an `# Errors` list that many calls share.
macro_rules! shared_errors {
    (key) => {
        " - [`InvalidInput`](crate::ErrorKind::InvalidInput) if a key is empty or longer than \
         [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES).\n"
    };
    (pool) => {
        " - [`NoSuchPool`](crate::ErrorKind::NoSuchPool) if the handle's pool has been removed.\n"
    };
    (too_large) => {
        " - [`TooLarge`](crate::ErrorKind::TooLarge) if the key and the value together would exceed \
         [`max_item_bytes`](Self::max_item_bytes). The key is removed.\n"
    };
    (edit_too_large) => {
        " - [`TooLarge`](crate::ErrorKind::TooLarge) if the item would exceed \
         [`max_item_bytes`](Self::max_item_bytes), or the call would write more than one edit may: \
         nearly 4 MiB in a large cache, and less in a small one. The whole item is removed.\n"
    };
    (write_once) => {
        " - [`InvalidInput`](crate::ErrorKind::InvalidInput) if the handle's pool is \
         [write-once](crate::Pool::write_once). Nothing is changed.\n"
    };
    (pinned) => {
        " - [`Pinned`](crate::ErrorKind::Pinned) if items and drafts that are still held fill so much \
         of the pool that the write does not fit. The key is removed.\n \
         - [`NoSpace`](crate::ErrorKind::NoSpace) if the state directory is full, and the memory that \
         the cache already has cannot hold the item. The key is removed.\n"
    };
    (state_dir) => {
        " - [`Io`](crate::ErrorKind::Io) or [`NoSpace`](crate::ErrorKind::NoSpace) if the cache has \
         a state directory and cannot record the change there. The change is not made.\n"
    };
    ($($entry:ident),+) => {
        concat!($(shared_errors!($entry)),+)
    };
}

/// Defines one group of calls on all three handles, under the heading `$title`.
///
/// - A call's doc comment ends in its `# Errors` list. This macro adds the errors that every call on
///   the handle can return.
/// - An `example` is the body of an async block. Only `Cache` gets it, so that it is tested once.
/// - In a signature, `HandleItem` stands for `Item`, or on `Local` for `LocalItem`.
/// - In a body, `$port` is the handle's port. The user's crate compiles each body, so a body should
///   only convert arguments and call the port.
macro_rules! calls {
    (
        $title:literal, $port:ident;
        $(
            $(#[$doc:meta])+
            $(example { $(#[$example:meta])+ })?
            fn $name:ident$(<$($generic:ident: $bound:path),+>)?($($arg:ident: $type:ty),*)
                -> $output:ty $body:block
        )+
    ) => {
        const _: () = {
            #[allow(dead_code, reason = "not every group returns an item")]
            type HandleItem = $crate::Item;

            #[doc = concat!("# ", $title)]
            impl $crate::Cache {$(
                $(#[$doc])+
                #[doc = calls!(@stopped)]
                $(
                    #[doc = "\n # Examples\n ```\n # futures_lite::future::block_on(async {"]
                    $(#[$example])+
                    #[doc = " # Ok::<(), slabtier::Error>(()) }).unwrap();\n ```"]
                )?
                #[inline]
                pub async fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*)
                    -> $crate::Result<$output>
                {
                    let $port = self.port();
                    $body
                }
            )+}

            #[doc = concat!("# ", $title)]
            impl $crate::Blocking {$(
                $(#[$doc])+
                #[doc = calls!(@stopped)]
                #[doc = calls!(@would_deadlock)]
                #[inline]
                pub fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*)
                    -> $crate::Result<$output>
                {
                    let $port = self.port();
                    Self::block_on(async move $body)
                }
            )+}
        };
        const _: () = {
            #[allow(dead_code, reason = "not every group returns an item")]
            type HandleItem = $crate::LocalItem;

            #[doc = concat!("# ", $title)]
            impl $crate::Local {$(
                $(#[$doc])+
                #[doc = calls!(@stopped)]
                #[inline(always)]
                #[must_use = "a future does nothing unless it is awaited"]
                pub fn $name$(<$($generic: $bound),+>)?(&self, $($arg: $type),*)
                    -> impl Future<Output = $crate::Result<$output>>
                {
                    let $port = self.port();
                    async move $body
                }
            )+}
        };
    };
    (@stopped) => {
        " - [`Closed`](crate::ErrorKind::Closed) if the cache has been closed, or \
         [`ShardFailed`](crate::ErrorKind::ShardFailed) if a shard that the call needs has stopped \
         after a panic."
    };
    (@would_deadlock) => {
        " - [`WouldDeadlock`](crate::ErrorKind::WouldDeadlock) on a thread that runs the shards of \
         any cache. The call then does nothing."
    };
}

mod basic;
mod batches;
mod compact;
mod conditional;
mod drafts;
mod dram;
mod edits;
mod iteration;
mod loading;
mod maps;
mod ordered_maps;
mod pools;
mod records;
mod stats;
mod ttl;
mod typed;
