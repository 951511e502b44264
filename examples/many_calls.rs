//! Thirty calls over three types of key. `make ir` counts the lines of LLVM IR that they produce,
//! as a measure of how much the cache adds to a program's compile time.

use std::time::Duration;

use slabtier::{Cache, MIB, Result, Update};

/// Makes ten different calls with one type of key.
async fn use_key<K: AsRef<[u8]>>(cache: &Cache, key: impl Fn() -> K) -> Result<()> {
    cache.insert(key(), "value").await?;
    cache
        .insert_with_ttl(key(), "value", Duration::from_secs(60))
        .await?;
    cache.insert_many([(key(), "value")]).await?;
    assert!(cache.get(key()).await?.is_some());
    assert!(cache.get_many([key()]).await?[0].is_some());
    assert!(!cache.insert_if_absent(key(), "other").await?);
    assert!(cache.append(key(), "!").await?);
    cache.update(key(), |_| Update::Remove).await?;
    let load = || async { Ok::<_, String>("loaded") };
    assert!(*cache.get_or_load(key(), load).await? == *b"loaded");
    cache.remove(key()).await
}

#[tokio::main]
async fn main() -> Result<()> {
    let cache = Cache::builder().dram(16 * MIB).open()?;
    use_key(&cache, || "text").await?;
    use_key(&cache, || String::from("owned")).await?;
    use_key(&cache, || 7u64.to_le_bytes()).await?;
    cache.close().await
}

#[test]
fn it_runs() {
    main().unwrap();
}
