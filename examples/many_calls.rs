//! Thirty calls with each of three types of key. `make ir` counts the LLVM IR that they come to,
//! which is what a program that uses the cache has to compile.

use std::time::Duration;

use slabtier::{Cache, MIB, Result, Update};

async fn use_every_call<K: AsRef<[u8]>>(cache: &Cache, key: impl Fn() -> K) -> Result<()> {
    let hour = Duration::from_secs(3600);
    cache.insert(key(), "value").await?;
    cache.insert_with_ttl(key(), "value", hour).await?;
    cache.insert_many([(key(), "value")]).await?;
    assert!(cache.get(key()).await?.is_some());
    assert!(cache.get_many([key()]).await?[0].is_some());
    assert!(cache.peek(key()).await?.is_some());
    assert!(cache.could_exist(key()).await?);
    assert!(cache.set_ttl(key(), hour).await?);
    assert!(cache.ttl(key()).await?.is_some());
    assert!(!cache.insert_if_absent(key(), "other").await?);
    assert!(cache.replace(key(), "other").await?);
    if let Some((_, version)) = cache.get_with_version(key()).await? {
        assert!(cache.compare_and_swap(key(), version, "newer").await?);
    }
    assert!(cache.write_at(key(), 0, "N").await?);
    assert!(cache.append(key(), "!").await?);
    cache.update(key(), |_| Update::Remove).await?;
    cache
        .get_or_load(key(), || async { Ok::<_, String>("loaded") })
        .await?;
    cache.publish(cache.allocate(key(), 8).await?).await?;
    cache.insert_typed(key(), &1u64).await?;
    assert_eq!(cache.array_extend(key(), &[2u64]).await?, 2);
    assert!(cache.array_set(key(), 0, &3u64).await?);
    assert_eq!(cache.array_get(key(), 0).await?, Some(3u64));
    cache.remove(key()).await?;
    assert!(cache.map_insert(key(), "field", "value").await?);
    assert!(cache.map_get(key(), "field").await?.is_some());
    assert!(cache.map_remove(key(), "field").await?);
    cache.remove_many([key()]).await?;
    assert!(cache.ordered_insert(key(), "field", "value").await?);
    assert_eq!(cache.ordered_range(key(), "a".., 10).await?.len(), 1);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let cache = Cache::builder().dram(16 * MIB).versions(true).open()?;
    use_every_call(&cache, || "text").await?;
    use_every_call(&cache, || String::from("owned")).await?;
    use_every_call(&cache, || 7u64.to_le_bytes()).await?;
    cache.close().await
}

#[test]
fn it_runs() {
    main().unwrap();
}
