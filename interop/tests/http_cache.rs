//! http-cache's middleware on a `Cache`: tower's in an axum server, and reqwest's in its client.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::Router;
use axum::error_handling::HandleErrorLayer;
use axum::extract::{Path, Request};
use axum::http::{StatusCode, header::CACHE_CONTROL};
use axum::middleware::map_request;
use axum::routing::get;
use checache::Cache;
use checache::http::Stored;
use http_cache::{CacheMode, HttpCache, HttpCacheError, HttpCacheOptions};
use http_cache_tower::HttpCacheLayer;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};

const BODY: usize = 10_000;

#[derive(Clone, Copy, Debug)]
enum Side {
    Server,
    Client,
}

struct Site {
    client: ClientWithMiddleware,
    address: String,
    /// The requests that reached the handler.
    handled: Arc<AtomicU64>,
}

fn body_of(page: u64) -> String {
    format!("{page:010}").repeat(BODY / 10)
}

/// The layer is made for requests on their way out, whose URLs are absolute.
async fn as_a_proxy_would(mut request: Request) -> Request {
    *request.uri_mut() = format!("http://origin{}", request.uri()).parse().unwrap();
    request
}

impl Site {
    /// It stops with its test's runtime. Page 0 may not be stored.
    async fn start(side: Side, cache: &Cache<String, Stored>) -> Self {
        let handled = Arc::new(AtomicU64::new(0));
        let counter = handled.clone();
        let page = move |Path(page): Path<u64>| async move {
            counter.fetch_add(1, Relaxed);
            ([(CACHE_CONTROL, if page == 0 { "no-store" } else { "max-age=600" })], body_of(page))
        };
        let mut app = Router::new().route("/{page}", get(page).post(|| async {}));
        let mut client = ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap());
        match side {
            Side::Server => {
                let failed = |_: HttpCacheError| async { StatusCode::INTERNAL_SERVER_ERROR };
                // A pair of layers is one, with the first outside.
                app =
                    app.layer((HandleErrorLayer::new(failed), HttpCacheLayer::new(cache.clone())));
                app = app.layer(map_request(as_a_proxy_would));
            }
            Side::Client => {
                let (manager, options) = (cache.clone(), HttpCacheOptions::default());
                let cache = HttpCache { mode: CacheMode::Default, manager, options };
                client = client.with(http_cache_reqwest::Cache(cache));
            }
        }
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, app).into_future());
        Self { client: client.build(), address, handled }
    }

    /// Checks the body, and returns whether the handler was spared.
    async fn hits(&self, page: u64) -> bool {
        let before = self.handled.load(Relaxed);
        let response = self.client.get(format!("{}/{page}", self.address)).send().await.unwrap();
        assert_eq!(response.status(), StatusCode::OK);
        assert!(response.text().await.unwrap() == body_of(page), "page {page}");
        self.handled.load(Relaxed) == before
    }
}

#[tokio::test]
async fn a_response_is_reused_until_a_write_and_no_store_never_is() {
    for side in [Side::Server, Side::Client] {
        let cache = checache::http::cache(1 << 20);
        let site = Site::start(side, &cache).await;
        for (page, is_hit) in [(1, false), (1, true), (0, false), (0, false)] {
            assert_eq!(site.hits(page).await, is_hit, "{side:?}");
        }
        assert_eq!((cache.stats().hits(), cache.stats().misses(), cache.len()), (1, 3, 1));
        assert!((BODY..BODY + 2000).contains(&(cache.weight() as usize)), "{}", cache.weight());

        site.client.post(format!("{}/1", site.address)).send().await.unwrap();
        assert!(!site.hits(1).await, "{side:?}");
    }
}

#[tokio::test]
async fn admission_keeps_a_crawl_from_flushing_the_popular_pages() {
    for side in [Side::Server, Side::Client] {
        // A new key's fingerprint matches another's about once in 2,000 misses, and lets it in.
        for (policy, kept) in [("lru", 0..=0), ("k-lru:2", 7..=10)] {
            let builder = checache::http::builder().policy(policy.parse().unwrap());
            let cache = builder.capacity(30 * BODY as u64).shards(1).build().unwrap();
            let site = Site::start(side, &cache).await;
            let mut hits = 0;
            for page in (1..=100).chain(1..=10) {
                hits += u64::from(site.hits(page).await);
            }
            assert!(
                kept.contains(&hits) && hits == cache.stats().hits(),
                "{side:?} under {policy}"
            );
            assert!(cache.weight() <= cache.capacity());
        }
    }
}
