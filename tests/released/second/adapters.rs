//! The adapters' functions and types. The compiler is the check.
#![allow(dead_code)]

#[cfg(feature = "http-cache")]
fn http() {
    use checache::http::Stored;
    use checache::{Builder, Cache};

    typed! {
        fn(u64) -> Cache<String, Stored> = checache::http::cache;
        fn() -> Builder<String, Stored> = checache::http::builder;
    }
    implement!([Stored]: Clone + std::fmt::Debug + Send + Sync);
    implement!([Cache<String, Stored>]: http_cache::CacheManager);
}

#[cfg(feature = "pingora")]
fn pingora() {
    use std::path::Path;
    use std::time::SystemTime;

    use checache::pingora::Manager;
    use checache::pingora::rules::{self, Outcome};
    use http::{HeaderName, StatusCode};
    use pingora_cache::key::HashBinary;
    use pingora_cache::predictor::CacheablePredictor;
    use pingora_cache::{CacheEntryKey as Item, CacheKey, CacheMeta, ForcedFreshness};
    use pingora_cache::{HttpCache, RespCacheable};
    use pingora_error::{Error, Result};
    use pingora_http::{RequestHeader as Request, ResponseHeader as Response};

    typed! {
        fn(Manager) -> Manager = Manager::with_independent_variants;
        fn(&Manager, Item, usize) -> Vec<Item> = Manager::request;
        fn(&Manager, &Item) = Manager::pass;
        fn(&Manager, &Path, &[(Item, usize)]) -> Result<Vec<Item>> = Manager::restore;
        fn(&Request) -> CacheKey = rules::key;
        fn(&Response) -> Vec<HeaderName> = rules::varies_by;
        fn(&[HeaderName], &Request) -> Option<HashBinary> = rules::variance;
        fn(&Request, &Response) -> Vec<CacheKey> = rules::invalidated;
        fn(&Request) -> bool = rules::may_use_cache, rules::may_wait, rules::may_forward;
        fn(&Request, &CacheMeta) -> Option<ForcedFreshness> = rules::freshness_for;
        fn(&Request, &CacheMeta, Option<&Error>) -> bool = rules::may_serve_stale;
        fn(&Request, &Response) -> bool = rules::not_modified;
        fn(&Request, &Response, SystemTime) -> RespCacheable = rules::cacheable;
        fn(&mut Response) -> Result<()> = rules::receive;
        fn(&Request, &mut Request) -> Result<()> = rules::ask_as_the_client_did;
        fn(&Response, &Response) -> Option<Response> = rules::freshened;
        fn(&Response) -> Option<Response> = rules::completed;
        fn(&mut Outcome, bool, Option<ForcedFreshness>) = Outcome::found;
        fn(&mut Outcome) = Outcome::forwarded;
        fn(&mut Outcome, StatusCode, bool) = Outcome::answered;
        fn(&Outcome) -> bool = Outcome::is_hit;
        fn(&Outcome, &HttpCache) -> &'static str = Outcome::label;
        fn(&Outcome, &Request, &HttpCache, &mut Response) -> Result<()> = Outcome::mark;
    }
    implement!([Manager]: CacheablePredictor);
    implement!([Outcome]: Clone + Default + std::fmt::Debug + Send + Sync);
}

#[cfg(feature = "redis")]
fn redis() -> impl Future<Output = Result<(), checache::redis::Error>> + Send {
    use std::fmt::Debug;
    use std::time::Duration;

    use bytes::Bytes;
    use checache::redis::{Cached, Error, ErrorKind, ErrorKind::*, Key, NearCache};
    use checache::{Advice, Cache, Stats};

    typed! {
        fn(&NearCache) -> Stats = NearCache::stats;
        fn(&NearCache) -> Advice = NearCache::advice;
        fn(&NearCache) -> &Cache<Key, Cached> = NearCache::cache;
        fn(&Cached) -> Option<&Bytes> = Cached::value;
        fn(&Error) -> ErrorKind = Error::kind;
    }
    let _ = [InvalidInput, Unsupported, Connection, WrongType, Server];
    implement!([NearCache, Cached, Key, Error]: Clone + Debug + Send + Sync + 'static);
    implement!([ErrorKind]: Copy + Debug + Eq + std::hash::Hash);
    implement!([Error]: std::error::Error);
    implement!([Key]: Eq + std::hash::Hash + std::ops::Deref<Target = [u8]> + std::borrow::Borrow<[u8]>);
    async {
        let (url, life) = (String::new(), Duration::ZERO);
        NearCache::connect(&url, Cache::builder()).await?;
        let near: NearCache = NearCache::connect_with_timeout(url, Cache::builder(), life).await?;
        let _: Option<Bytes> = near.get("key").await?;
        let _: Vec<Option<Bytes>> = near.get_many([b"key"]).await?;
        let _: Bytes = near.get_or_insert_with::<&str>("key", Some(life), async { "" }).await?;
        let loader = async { Ok(Vec::new()) };
        let _: Bytes = near.try_get_or_insert_with::<Vec<u8>, Error>("key", None, loader).await?;
        let _: bool = near.remove("key").await?;
        near.set("key", b"value").await?;
        near.set_with_ttl("key", "value", life).await
    }
}
