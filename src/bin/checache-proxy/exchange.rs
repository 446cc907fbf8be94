//! One request's dealings with the store.
//!
//! The request is counted once, as late as possible. By then its variant, its size and whether it
//! may be stored are known, so the policy decides before a byte is written, and the model is never
//! told of an object that no setting could have stored.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use checache::pingora::rules::{self, Outcome};
use http::header::{AUTHORIZATION, CONTENT_LENGTH, COOKIE, IF_RANGE, RANGE};
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderName, Method, StatusCode};
use pingora_cache::key::{CacheHashKey, HashBinary};
use pingora_cache::predictor::CacheablePredictor;
use pingora_cache::{CacheKey, CacheMeta, CachePhase};
use pingora_cache::{ForcedFreshness, NoCacheReason, RespCacheable};
use pingora_error::Result;
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{Session, subrequest};

use super::lifetime::InFlight;
use super::limits::{Limit, Limits};
use super::lock::{Background, Baton};
use super::outage::{Attempt, Course};
use super::site::Site;
use super::store::{Alternatives, Answer, Claim, Fill, Found, Head, Name, Offer, Store, Ticket};
use super::{forwarding, variants};

/// Not stored this time. A request that waits for this one tries next.
const NOT_NOW: RespCacheable = RespCacheable::Uncacheable(NoCacheReason::Deferred);

/// With any of these, a client may get less than the whole body.
const PARTIAL: [HeaderName; 4] = [RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE];

/// What a request leaves to the fetch that it starts in the background.
struct Inheritance {
    claim: Arc<Claim>,
    _slot: Background,
    baton: Option<Baton>,
}

impl Drop for Inheritance {
    /// Or else each range would start another fetch of the whole.
    fn drop(&mut self) {
        self.claim.give_up();
    }
}

pub struct Exchange {
    store: &'static Store,
    limits: &'static Limits,
    site: &'static Site,
    pub began: Instant,
    /// The response's `X-Cache`.
    pub label: Option<&'static str>,
    pub failed_connections: usize,
    /// Whether its last try reached the origin.
    pub is_connected: bool,
    /// Its request to the origin, while that lasts.
    pub attempt: Option<Attempt>,
    pub course: Course,
    /// Whether no cache of any size could have answered it. It is true until the request proves fit.
    pub is_uncacheable: bool,
    pub outcome: Outcome,
    /// These two wait for Pingora to ask for them.
    key: Option<CacheKey>,
    verdict: RespCacheable,
    ticket: Ticket,
    has_found: bool,
    /// Until when the object that it found, or has validated, can be served without a wait.
    usable_until: SystemTime,
    is_validated: bool,
    /// The bytes of the response's body: those that it declares, or else those sent so far.
    body_bytes: usize,
    /// The variance that Pingora is to know a new object by.
    announced: Option<HashBinary>,
    sent: SystemTime,
    inheritance: Option<Box<Inheritance>>,
    /// The place of a refresh among the background fetches.
    slot: Option<Background>,
    /// Whether a miss asks for the object in spite of its client's conditions.
    wants_body: bool,
    is_reload: bool,
    /// The last piece of a range so far, while the whole object is being stored.
    held_back: Option<Option<Bytes>>,
    _in_flight: InFlight,
}

/// Whether no client waits for it: it refreshes a stale copy, or fetches what a range or a 304
/// left out.
pub fn is_background(session: &Session) -> bool {
    session.subrequest_ctx.is_some()
}

/// Whether its client may get less than the whole body, which is then fetched in the background.
pub fn is_partial(request: &RequestHeader) -> bool {
    PARTIAL.iter().any(|name| request.headers.contains_key(name))
}

pub fn has_body(request: &RequestHeader, response: &ResponseHeader) -> bool {
    request.method != Method::HEAD && !matches!(response.status.as_u16(), 204 | 304)
}

fn length_of(response: &ResponseHeader) -> Option<usize> {
    response.headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()
}

/// The end of the time in which an object is a hit, which `stale-while-revalidate` extends.
fn usable_until(meta: &CacheMeta) -> SystemTime {
    meta.fresh_until() + Duration::from_secs(meta.stale_while_revalidate_sec().into())
}

impl Exchange {
    pub fn new(store: &'static Store, limits: &'static Limits, site: &'static Site) -> Self {
        Self {
            store,
            limits,
            site,
            began: Instant::now(),
            label: None,
            failed_connections: 0,
            is_connected: false,
            attempt: None,
            course: Course::Ask,
            is_uncacheable: true,
            outcome: Outcome::default(),
            key: None,
            verdict: NOT_NOW,
            ticket: Ticket::default(),
            has_found: false,
            usable_until: SystemTime::UNIX_EPOCH,
            is_validated: false,
            body_bytes: 0,
            announced: None,
            sent: SystemTime::UNIX_EPOCH,
            inheritance: None,
            slot: None,
            wants_body: false,
            is_reload: false,
            held_back: None,
            _in_flight: InFlight::new(),
        }
    }

    /// Takes the request's key, and returns how long it may wait for the cache lock, if it is to use
    /// that at all.
    pub fn begin(&mut self, session: &mut Session, mut key: CacheKey) -> Option<Duration> {
        if let Some(background) = &mut session.subrequest_ctx {
            let left = background.user_ctx_mut().map(|it| std::mem::replace(it, Box::new(())));
            self.inheritance = left.and_then(|it| it.downcast().ok());
            // It is a copy of a client's request, but wants the whole body.
            for name in PARTIAL {
                session.req_header_mut().remove_header(&name);
            }
        }
        let (request, is_background) = (session.req_header(), is_background(session));
        let url = key.primary_bin();
        let vary = self.store.varies_by(url);
        let variance = self.stored_variance(url, &vary, request).or_else(|| {
            // A fetch that this request waits for may store any of them.
            let all: Vec<_> = variants::acceptable(&vary, request).collect();
            all.first().copied().inspect(|_| _ = key.extensions.insert(Alternatives(all.into())))
        });
        key.set_primary_bin_override(url);
        variance.into_iter().for_each(|variance| key.set_variance_key(variance));
        self.ticket = self.store.ticket(Name { url, variance }, !is_background);
        let is_shareable = self.store.unshareable(request).cacheable_prediction(&key);
        self.key = Some(key);
        self.wants_body = is_shareable
            && request.method == Method::GET
            && !request.headers.contains_key(RANGE)
            && !request.headers.contains_key(AUTHORIZATION);
        match &self.inheritance {
            Some(inheritance) => inheritance.baton.is_none().then_some(self.limits.lock_timeout),
            None if is_background => Some(self.limits.lock_timeout),
            None if is_shareable && rules::may_wait(request) => self.patience(request),
            None => None,
        }
    }

    fn stored_variance(
        &self,
        url: HashBinary,
        vary: &[HeaderName],
        request: &RequestHeader,
    ) -> Option<HashBinary> {
        variants::acceptable(vary, request)
            .find(|&it| self.store.is_complete(Name { url, variance: Some(it) }))
    }

    /// The variant to look up, given any one of the URL's. For a response that is being stored, it
    /// is the variant whose lock the request may hold.
    pub fn variance(&self, meta: &CacheMeta, request: &RequestHeader) -> Option<HashBinary> {
        if Found::of(meta).is_none() {
            return self.announced;
        }
        let vary = rules::varies_by(meta.response_header());
        let stored = self.stored_variance(self.name().url, &vary, request);
        stored.or_else(|| variants::acceptable(&vary, request).next())
    }

    /// The object that it has found, or else the one that it looks for.
    pub fn name(&self) -> Name {
        self.ticket.name
    }

    /// A request does not wait for a whole of which it wants a part, or for a fill that is slow.
    fn patience(&self, request: &RequestHeader) -> Option<Duration> {
        let (name, longest) = (self.ticket.name, self.limits.lock_timeout);
        let is_part = request.headers.get(RANGE).is_some_and(|range| range != "bytes=0-");
        let patience = match self.store.fill(name) {
            None if !is_part || self.store.has(name) => longest,
            Some(Fill::Running(age)) if !is_part => longest.saturating_sub(age),
            _ => Duration::ZERO,
        };
        // Without the lock, a stale copy could not be served while it is refreshed.
        (!patience.is_zero() || self.store.has(name)).then_some(patience)
    }

    pub fn take_key(&mut self) -> CacheKey {
        self.key.take().expect("Pingora asks once, and only after `begin`")
    }

    pub fn take_verdict(&mut self) -> RespCacheable {
        std::mem::replace(&mut self.verdict, NOT_NOW)
    }

    pub fn found(&mut self, meta: &CacheMeta, is_fresh: bool, forced: Option<ForcedFreshness>) {
        self.ticket.name = Found::of(meta).map_or(self.ticket.name, Found::name);
        self.usable_until = usable_until(meta);
        self.has_found = forced != Some(ForcedFreshness::ForceMiss);
        self.is_reload = is_fresh && forced.is_some();
        self.outcome.found(is_fresh, forced);
    }

    pub fn has_found(&self) -> bool {
        self.has_found
    }

    /// Whether what it found was fresh, and its client wanted that validated.
    pub fn is_reload(&self) -> bool {
        self.is_reload
    }

    /// Whether a background fetch may go to the origin.
    pub fn may_run(&mut self) -> bool {
        if self.inheritance.is_none() {
            self.slot = Background::start(self.limits);
        }
        self.inheritance.is_some() || self.slot.is_some()
    }

    /// Counts the request, unless that is done or left to its claim.
    pub fn count(&mut self) {
        let answer = match self.outcome.is_hit() {
            true => Answer::Hit { usable_until: self.usable_until },
            false => Answer::Miss { bytes: self.body_bytes },
        };
        self.store.count(&mut self.ticket, answer);
    }

    /// Counts the request as its client's header goes out, unless the size of a miss is still unknown.
    pub async fn responding(&mut self, request: &RequestHeader, response: &ResponseHeader) {
        let length = if has_body(request, response) { length_of(response) } else { Some(0) };
        if self.is_validated {
            self.store.count_validated(&mut self.ticket, self.usable_until).await;
        }
        if length.is_some() || self.outcome.is_hit() {
            self.body_bytes = length.unwrap_or(0);
            self.count();
        }
    }

    /// Adds up a body of an unknown length, and counts its request at the end.
    pub fn sending(&mut self, bytes: usize, is_last: bool) {
        self.body_bytes = self.body_bytes.saturating_add(bytes);
        if is_last {
            self.count();
        }
    }

    pub fn send(&mut self, session: &Session, upstream: &mut RequestHeader) -> Result<()> {
        self.sent = SystemTime::now();
        if session.cache.phase() == CachePhase::Miss {
            rules::ask_as_the_client_did(session.req_header(), upstream)?;
            if self.wants_body && self.store.fill(self.ticket.name).is_none() {
                upstream.remove_header(&IF_NONE_MATCH);
                upstream.remove_header(&IF_MODIFIED_SINCE);
            }
        } else if session.cache.phase() == CachePhase::Stale {
            // If the object has changed, a range of it need not wait for the whole.
            for name in [RANGE, IF_RANGE] {
                if let Some(value) = session.req_header().headers.get(&name) {
                    upstream.insert_header(name, value)?;
                }
            }
        }
        Ok(())
    }

    /// Decides what to do with the origin's final response.
    pub async fn receive(
        &mut self,
        session: &mut Session,
        response: &mut ResponseHeader,
    ) -> Result<()> {
        let (status, cache) = (response.status, &session.cache);
        let request = session.req_header();
        let mut stored = false;
        match cache.maybe_cache_meta() {
            _ if !cache.enabled() => {}
            Some(old) if status == StatusCode::NOT_MODIFIED => {
                self.verdict =
                    RespCacheable::Cacheable(self.validated(session, old, response).await?);
            }
            // Pingora stops fetching when the client has its answer, so the body would not arrive.
            _ if request.method == Method::HEAD || rules::not_modified(request, response) => {
                if !status.is_server_error()
                    && let Some(old) = self.outdated(session, response)
                {
                    self.store.discard(old).await;
                }
                if request.method == Method::GET {
                    self.verdict = self.fetched(session, response, true).await?;
                }
            }
            _ => {
                if status == StatusCode::PARTIAL_CONTENT
                    && let Some(old) = self.outdated(session, response)
                {
                    self.store.discard(old).await;
                }
                self.verdict = self.fetched(session, response, false).await?;
                stored = matches!(&self.verdict, RespCacheable::Cacheable(meta)
                    if meta.extensions().get().is_some_and(|it: &Arc<Claim>| it.is_likely()));
            }
        }
        self.outcome.answered(status, stored);
        Ok(())
    }

    /// Delays a range by one piece while its object is being stored. Pingora would stop fetching
    /// as soon as the client had the last.
    pub fn pace(&mut self, body: &mut Option<Bytes>, is_over: bool) {
        let Some(held) = &mut self.held_back else { return };
        if is_over {
            *body = Some([held.take(), body.take()].map(Option::unwrap_or_default).concat().into());
            self.held_back = None;
        } else if body.as_ref().is_some_and(|piece| !piece.is_empty()) {
            std::mem::swap(held, body);
        }
    }

    /// The copy that the request found, unless it is everyone's and the origin's response is for one user alone.
    fn outdated<'a>(
        &self,
        session: &'a Session,
        response: &ResponseHeader,
    ) -> Option<&'a CacheMeta> {
        let (request, old) = (session.req_header(), session.cache.maybe_cache_meta()?);
        let vary = rules::varies_by(old.response_header());
        let is_identified = |name| request.headers.contains_key(&name) && !vary.contains(&name);
        let is_personal = [COOKIE, AUTHORIZATION].into_iter().any(is_identified) && {
            let whole = rules::completed(response);
            !rules::cacheable(request, whole.as_ref().unwrap_or(response), self.sent).is_cacheable()
        };
        (!is_personal).then_some(old)
    }

    /// HTTP's verdict, which is also remembered for the URL's next requests.
    async fn judge(&mut self, session: &Session, response: &ResponseHeader) -> RespCacheable {
        let (request, cache) = (session.req_header(), &session.cache);
        let verdict = match length_of(response) {
            Some(length) if length > self.store.largest() => {
                Limit::ObjectSize.hit();
                RespCacheable::Uncacheable(NoCacheReason::ResponseTooLarge)
            }
            // The origin saw another value than the one that the variance would be made of.
            _ if rules::varies_by(response).contains(&forwarding::FOR) => {
                RespCacheable::Uncacheable(NoCacheReason::OriginNotCache)
            }
            _ => rules::cacheable_with_default(request, response, self.sent, self.site.default_ttl),
        };
        let is_passing = matches!(response.status.as_u16(), 206 | 304 | 416 | 429 | 500..);
        let is_telling = !is_passing && !request.headers.contains_key(AUTHORIZATION);
        let now = SystemTime::now();
        match &verdict {
            RespCacheable::Cacheable(meta) if now <= usable_until(meta) => {
                self.store.unshareable(request).mark_cacheable(cache.cache_key());
            }
            _ => {
                let is_too_large =
                    matches!(verdict, RespCacheable::Uncacheable(NoCacheReason::ResponseTooLarge));
                self.is_uncacheable = !is_passing && !is_too_large;
                if is_telling {
                    let reason = NoCacheReason::OriginNotCache;
                    self.store.unshareable(request).mark_uncacheable(cache.cache_key(), reason);
                }
            }
        }
        if is_telling
            && !verdict.is_cacheable()
            && let Some(old) = self.outdated(session, response)
        {
            self.store.discard(old).await;
        }
        verdict
    }

    /// What to serve after a 304. Its client gets all of its fields, and the store what it may keep.
    async fn validated(
        &mut self,
        session: &Session,
        old: &CacheMeta,
        update: &ResponseHeader,
    ) -> Result<CacheMeta> {
        let sent = self.sent;
        let served = |header| CacheMeta::new(sent, sent, 0, 0, header);
        let Some(merged) = rules::freshened(old.response_header(), update) else {
            self.store.discard(old).await;
            return Ok(served(old.response_header_copy()));
        };
        let verdict = self.judge(session, &merged).await;
        let mut served = served(merged);
        if let RespCacheable::Cacheable(mut kept) = verdict {
            served.extensions_mut().insert(Head::of(&mut kept)?);
            (self.usable_until, self.is_validated) = (usable_until(&kept), true);
        }
        Ok(served)
    }

    async fn fetched(
        &mut self,
        session: &mut Session,
        response: &mut ResponseHeader,
        is_not_modified: bool,
    ) -> Result<RespCacheable> {
        let whole = rules::completed(response);
        let mut meta = match self.judge(session, whole.as_ref().unwrap_or(response)).await {
            RespCacheable::Cacheable(meta) => meta,
            refusal => return Ok(refusal),
        };
        let (head, length) = (Head::of(&mut meta)?, length_of(meta.response_header()));
        let vary = rules::varies_by(meta.response_header());
        let (request, key) = (session.req_header(), session.cache.cache_key());
        let variance = variants::of_response(&vary, request, meta.response_header());
        let old = session.cache.maybe_cache_meta();
        // A stale variant in another coding would be found again, in place of the new one.
        if let Some(old) = old.filter(|_| self.has_found && self.ticket.name.variance != variance) {
            self.store.discard(old).await;
        }
        self.ticket.name.variance = variance;
        let is_awaited = key
            .extensions
            .get()
            .is_some_and(|Alternatives(all)| variance.is_some_and(|it| all.contains(&it)));
        self.announced = if is_awaited { key.variance_bin() } else { variance };
        let offer = Offer {
            key: key.primary_key().into(),
            vary: vary.into(),
            size: self.store.size_of(&head, length.unwrap_or(0)),
            length,
            usable_until: usable_until(&meta),
        };
        // After `If-Range`, a 206 may leave out fields that the client has.
        let is_part = whole.is_some()
            && (length_of(response) != length || request.headers.contains_key(IF_RANGE));
        let name = self.ticket.name;
        if is_part || is_not_modified {
            let is_wanted =
                !is_background(session) && !self.store.has(name) && self.store.fill(name).is_none();
            if let Some(slot) = is_wanted.then(|| Background::start(self.limits)).flatten()
                && let Some(claim) = self.store.claim(&mut self.ticket, offer).await
            {
                let inheritance = Inheritance { claim, _slot: slot, baton: Baton::take(session) };
                let context = subrequest::Ctx::builder().user_ctx(Box::new(inheritance)).build();
                if let Some(spawner) = &session.subrequest_spawner {
                    spawner.spawn_background_subrequest(session.as_ref(), context);
                }
            }
            return Ok(NOT_NOW);
        }
        let inherited = self.inheritance.as_ref().map(|inheritance| inheritance.claim.clone());
        let claim = match inherited.filter(|claim| claim.name() == name) {
            Some(claim) => Some(claim),
            None => self.store.claim(&mut self.ticket, offer).await,
        };
        let Some(claim) = claim else { return Ok(NOT_NOW) };
        if let Some(whole) = whole {
            *response = whole;
        }
        if length.is_some() && session.req_header().headers.contains_key(RANGE) {
            self.held_back = Some(None);
        }
        meta.extensions_mut().insert(head);
        meta.extensions_mut().insert(claim);
        Ok(RespCacheable::Cacheable(meta))
    }
}
