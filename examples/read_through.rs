//! A read-through cache in front of a slow source, on tokio, with more data than fits in DRAM.
//!
//! `cargo run --release --example read_through`

use slabtier::{Cache, Flash, MIB};

const USERS: u32 = 20_000;

/// Stands in for a database.
async fn load_profile(user: u32) -> Vec<u8> {
    format!("profile of user {user}. ").repeat(150).into_bytes()
}

async fn profile_length(cache: &Cache, user: u32) -> slabtier::Result<usize> {
    let key = format!("profile:{user}");
    if let Some(profile) = cache.get(&key).await? {
        return Ok(profile.len());
    }
    let profile = load_profile(user).await;
    cache.insert(&key, &profile).await?;
    Ok(profile.len())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let flash = Flash::file(folder.path().join("cache.bin"), 256 * MIB);
    let cache = Cache::builder().dram(16 * MIB).flash(flash).open()?;

    for user in (0..USERS).chain(0..USERS) {
        let length = profile_length(&cache, user).await?;
        assert_eq!(length, load_profile(user).await.len());
    }

    let stats = cache.stats();
    println!(
        "{} gets: {} from DRAM, {} from flash",
        stats.gets, stats.dram_hits, stats.flash_hits
    );
    assert!(stats.flash_hits > 0);
    Ok(cache.close().await?)
}

#[test]
fn runs() {
    main().unwrap();
}
