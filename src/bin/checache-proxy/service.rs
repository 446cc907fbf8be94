//! The proxy's part in each phase of a request.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use checache::pingora::rules;
use http::header::{HOST, TRANSFER_ENCODING};
use http::{Method, Version};
use pingora_cache::NoCacheReason;
use pingora_cache::key::HashBinary;
use pingora_cache::{CacheKey, CacheMeta, ForcedFreshness, HitHandler, RespCacheable};
use pingora_core::upstreams::peer::{HttpPeer, Peer};
use pingora_error::{Error, ErrorSource, ErrorType, Result};
use pingora_http::{RequestHeader, ResponseHeader};
use pingora_proxy::{FailToProxy, ProxyHttp, RangeType, Session};

use super::access_log::AccessLog;
use super::connection::{self, Connection};
use super::exchange::{Exchange, has_body, is_background, is_partial};
use super::forwarding::{self, Forwarding};
use super::limits::{Limit, Limits};
use super::lock::Lock;
use super::meters::METERS;
use super::origin::Origin;
use super::outage::{Attempt, Course, Failure, Outage};
use super::purge::Purger;
use super::site::Site;
use super::store::{self, Store};
use super::watch::Phase;
use super::{alarm, intake};

/// A request with more ranges gets the whole body, as is Pingora's default.
const MOST_RANGES: usize = 200;

pub struct Proxy {
    pub origin: Origin,
    pub store: &'static Store,
    pub lock: &'static Lock,
    pub outage: &'static Outage,
    pub limits: &'static Limits,
    pub site: &'static Site,
    pub forwarding: &'static Forwarding,
    pub log: Option<&'static AccessLog>,
    pub purger: Purger,
}

impl Proxy {
    /// Counts and reports the failure that a request ends in, if it is the origin's.
    fn note(&self, error: &Error, exchange: &mut Exchange) {
        let failure = match error.etype() {
            _ if *error.esource() != ErrorSource::Upstream => return,
            ErrorType::HTTPStatus(_) => return self.conclude(exchange, Some(Failure::Status)),
            ErrorType::ConnectTimedout => {
                Limit::ConnectTimeout.hit();
                Failure::Timeout
            }
            ErrorType::ReadTimedout | ErrorType::WriteTimedout => {
                Limit::OriginTimeout.hit();
                Failure::Timeout
            }
            _ if !exchange.is_connected => Failure::Connect,
            _ => Failure::Response,
        };
        self.conclude(exchange, Some(failure));
        let (kind, cause) = (error.etype().as_str(), error.root_cause());
        alarm::ORIGIN.raise(format_args!("the origin {} failed: {kind}: {cause}", self.origin));
    }

    /// Records how a request to the origin went.
    fn conclude(&self, exchange: &mut Exchange, failure: Option<Failure>) {
        match exchange.attempt.take() {
            Some(attempt) => attempt.end(failure),
            None => failure.into_iter().for_each(|failure| self.outage.count(failure)),
        }
    }

    /// Whether a request gets its stale copy without asking an origin that is failing.
    fn rides_out(
        &self,
        request: &RequestHeader,
        stale: &CacheMeta,
        exchange: &mut Exchange,
    ) -> bool {
        let covers = |failure: Failure| {
            rules::may_serve_stale(request, stale, None)
                || rules::may_serve_stale(request, stale, Some(&failure.as_error()))
        };
        // A request that has the turn keeps it while it waits for the lock.
        if exchange.course != Course::Probe {
            exchange.course = self.outage.course(exchange.name(), covers);
        }
        exchange.course == Course::ServeStale
    }
}

/// The parts of a stored body that a request gets, or `None` for the whole.
fn ranges_sent(request: &RequestHeader, stored: &CacheMeta) -> Option<Vec<Range<usize>>> {
    let mut response = stored.response_header_copy();
    if request.method == Method::HEAD || rules::not_modified(request, &response) {
        return Some(Vec::new());
    }
    match pingora_proxy::range_header_filter(request, &mut response, Some(MOST_RANGES)) {
        RangeType::None => None,
        RangeType::Single(range) => Some(vec![range]),
        RangeType::Multi(several) => Some(several.ranges),
        RangeType::Invalid => Some(Vec::new()),
    }
}

/// Whether the client has been sent a final header.
fn has_answered(session: &Session) -> bool {
    session.response_written().is_some_and(|it| !it.status.is_informational() || it.status == 101)
}

async fn answer(session: &mut Session, status: u16) -> Result<()> {
    let mut response = ResponseHeader::build(status, None)?;
    response.set_content_length(0)?;
    if status == 405 {
        response.insert_header("Allow", "GET, HEAD")?;
    }
    if !is_background(session) {
        METERS.count_status(response.status);
    }
    session.write_response_header(Box::new(response), true).await
}

#[async_trait]
impl ProxyHttp for Proxy {
    type CTX = Exchange;

    fn new_ctx(&self) -> Exchange {
        Exchange::new(self.store, self.limits, self.site)
    }

    fn allow_spawning_subrequest(&self, session: &Session, _: &Exchange) -> bool {
        is_partial(session.req_header())
    }

    async fn early_request_filter(&self, session: &mut Session, _: &mut Exchange) -> Result<()> {
        intake::check_header(session, self.limits)?;
        self.forwarding.screen(session.req_header_mut());
        self.site.overrule(session.req_header_mut())
    }

    async fn request_body_filter(
        &self,
        session: &mut Session,
        _: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<()> {
        if session.was_upgraded() {
            return Ok(());
        }
        if is_last {
            Connection::of(session).into_iter().for_each(|it| it.watch.end_request());
        }
        if is_last && !has_answered(session) {
            connection::enter(session, Phase::Origin);
        }
        intake::check_body(session, self.limits, exchange.began.elapsed())
    }

    /// Answers the requests that are for the proxy itself, and readies the others for the cache.
    async fn request_filter(&self, session: &mut Session, exchange: &mut Exchange) -> Result<bool> {
        let request = session.req_header();
        let own_status = match forwarding::forwards_left(request) {
            // At the origin, a 200 would invalidate the URL for anyone.
            _ if request.method == "PURGE" => {
                Some(self.purger.purge(request, forwarding::client(session)).await?)
            }
            Some(0) if request.method == Method::OPTIONS => Some(200),
            // The echo of a TRACE would show a script its user's cookies.
            Some(0) => Some(405),
            _ => None,
        };
        if let Some(status) = own_status {
            return answer(session, status).await.map(|()| true);
        }
        if self.site.bypasses(request) {
            exchange.outcome.bypassed();
        } else if rules::may_use_cache(request) {
            let (is_https, request) = (self.forwarding.is_https(request), session.req_header_mut());
            rules::normalize(request, is_https)?;
            self.site.drop_cookies(request)?;
            exchange.is_uncacheable = false;
        }
        Ok(false)
    }

    fn request_cache_filter(&self, session: &mut Session, exchange: &mut Exchange) -> Result<()> {
        if !exchange.is_uncacheable {
            let request = session.req_header();
            let key = self.forwarding.key(self.site.key(request), request);
            let patience = exchange.begin(session, key);
            self.lock.enable(&mut session.cache, self.store, patience);
        }
        Ok(())
    }

    fn cache_key_callback(&self, _: &Session, exchange: &mut Exchange) -> Result<CacheKey> {
        Ok(exchange.take_key())
    }

    fn cache_vary_filter(
        &self,
        meta: &CacheMeta,
        exchange: &mut Exchange,
        request: &RequestHeader,
    ) -> Option<HashBinary> {
        exchange.variance(meta, request)
    }

    async fn cache_hit_filter(
        &self,
        session: &mut Session,
        meta: &CacheMeta,
        hit: &mut HitHandler,
        is_fresh: bool,
        exchange: &mut Exchange,
    ) -> Result<Option<ForcedFreshness>> {
        const MISS: Option<ForcedFreshness> = Some(ForcedFreshness::ForceMiss);
        let request = session.req_header();
        let mut forced = rules::freshness_for(request, meta);
        let is_unfit = forced == MISS;
        let is_sent = !is_unfit && !is_background(session);
        if is_sent && !store::is_intact(hit, || ranges_sent(request, meta)).await {
            return Ok(MISS);
        }
        exchange.found(meta, is_fresh, forced);
        if is_sent && !is_fresh && forced.is_none() && self.rides_out(request, meta, exchange) {
            forced = Some(ForcedFreshness::ForceFresh);
        }
        // Waiting did not help. After more of it, Pingora would drop the stale copy as a fallback.
        // Nor would it help a request that cannot take what others store.
        if session.cache.lock_duration().is_some() || is_unfit {
            session.cache.set_cache_lock(None, None);
        }
        Ok(forced)
    }

    fn cache_not_modified_filter(
        &self,
        session: &Session,
        response: &ResponseHeader,
        _: &mut Exchange,
    ) -> Result<bool> {
        Ok(rules::not_modified(session.req_header(), response))
    }

    fn should_serve_stale(
        &self,
        session: &mut Session,
        exchange: &mut Exchange,
        error: Option<&Error>,
    ) -> bool {
        match error.map(Error::etype) {
            Some(&ErrorType::HTTPStatus(status)) => {
                exchange.outcome.answered(status.try_into().unwrap_or_default(), false);
            }
            // Pingora closes the client's connection after a failure, and would not say so.
            Some(_) => session.set_keepalive(None),
            None => {}
        }
        let (request, stored) = (session.req_header(), session.cache.cache_meta());
        let serves = (error.is_some() || !is_background(session))
            && (!exchange.is_reload() || stored.is_fresh(SystemTime::now()))
            && rules::may_serve_stale(request, stored, error);
        error.filter(|_| serves).into_iter().for_each(|error| self.note(error, exchange));
        serves
    }

    async fn proxy_upstream_filter(
        &self,
        session: &mut Session,
        exchange: &mut Exchange,
    ) -> Result<bool> {
        exchange.outcome.forwarded();
        if self.lock.has_timed_out(&session.cache) {
            Limit::LockTimeout.hit();
        }
        let is_futile = is_background(session) && !(session.cache.enabled() && exchange.may_run());
        let may_forward = rules::may_forward(session.req_header()) && !is_futile;
        if may_forward {
            exchange.attempt =
                Some(self.outage.attempt(exchange.has_found().then(|| exchange.name())));
        } else {
            answer(session, 504).await?;
        }
        Ok(may_forward)
    }

    async fn upstream_peer(&self, _: &mut Session, _: &mut Exchange) -> Result<Box<HttpPeer>> {
        Ok(Box::new(self.origin.peer(self.limits)))
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        peer: &HttpPeer,
        exchange: &mut Exchange,
        mut error: Box<Error>,
    ) -> Box<Error> {
        exchange.is_connected = false;
        exchange.failed_connections += 1;
        error.set_retry(exchange.failed_connections < self.origin.avoid(peer.address().as_inet()));
        error
    }

    async fn upstream_request_filter(
        &self,
        session: &mut Session,
        request: &mut RequestHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        METERS.origin_requests.increment(1);
        exchange.is_connected = true;
        self.forwarding.introduce(session, request)?;
        // A client of HTTP/1.0 need not send one.
        if !request.headers.contains_key(HOST) {
            request.insert_header(HOST, &self.origin.authority)?;
        }
        exchange.send(session, request)
    }

    async fn upstream_response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        if response.status == 101 {
            self.conclude(exchange, None);
        }
        if response.status.is_informational() {
            return Ok(());
        }
        rules::receive(response)?;
        match Failure::of_status(response.status) {
            None if has_body(session.req_header(), response) => {
                exchange.attempt.iter_mut().for_each(Attempt::note_header)
            }
            failure => self.conclude(exchange, failure),
        }
        self.purger.invalidate(session.req_header(), response).await;
        exchange.receive(session, response).await
    }

    fn response_cache_filter(
        &self,
        _: &Session,
        _: &ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<RespCacheable> {
        Ok(exchange.take_verdict())
    }

    fn upstream_response_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<Option<Duration>> {
        if is_last {
            self.conclude(exchange, None);
        }
        METERS.origin_bytes.increment(body.as_ref().map_or(0, Bytes::len) as u64);
        if is_background(session) && !session.cache.enabled() && !is_last {
            return Error::e_explain(ErrorType::InternalError, "nobody wants the rest of the body");
        }
        Ok(None)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        response: &mut ResponseHeader,
        exchange: &mut Exchange,
    ) -> Result<()> {
        let Some(connection) = Connection::of(session) else { return Ok(()) };
        if response.status == 101 {
            connection.watch.enter(Phase::Tunnel);
            METERS.count_status(response.status);
        }
        if response.status.is_informational() {
            return Ok(());
        }
        connection.watch.enter(Phase::Serving);
        connection.dated.keep(response);
        // HTTP/1.0 has no chunks, so the end of the connection is the end of the body.
        if session.req_header().version == Version::HTTP_10
            && response.remove_header(&TRANSFER_ENCODING).is_some()
        {
            session.set_keepalive(None);
        }
        exchange.responding(session.req_header(), response).await;
        METERS.count_status(response.status);
        METERS.count_response(exchange.label.insert(exchange.outcome.label(&session.cache)));
        exchange.outcome.mark(session.req_header(), &session.cache, response)
    }

    fn response_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        is_last: bool,
        exchange: &mut Exchange,
    ) -> Result<Option<Duration>> {
        exchange.sending(body.as_ref().map_or(0, Bytes::len), is_last);
        exchange.pace(body, is_last || !session.cache.enabled());
        Ok(None)
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        exchange: &mut Exchange,
    ) -> FailToProxy {
        use ErrorType::{ConnectTimedout, ConnectionClosed, ReadError, ReadTimedout, WriteError};
        exchange.count();
        self.note(error, exchange);
        let cut = Connection::of(session).and_then(|connection| connection.watch.cut());
        let error_code = match (error.esource(), error.etype()) {
            _ if cut == Some(Limit::OriginTimeout) => {
                self.conclude(exchange, Some(Failure::Timeout));
                alarm::ORIGIN
                    .raise(format_args!("the origin {} is slow to send a header", self.origin));
                504
            }
            (_, ErrorType::HTTPStatus(status)) => *status,
            (ErrorSource::Upstream, ConnectTimedout | ReadTimedout) => 504,
            // What RFC 9111, 5.2.2.2 asks for when a stored response cannot be validated.
            (ErrorSource::Upstream, _) if exchange.has_found() => 504,
            (ErrorSource::Upstream, _) => 502,
            (ErrorSource::Downstream, ReadError | WriteError | ConnectionClosed) => 0,
            (ErrorSource::Downstream, ReadTimedout) => {
                Limit::ClientTimeout.hit();
                408
            }
            (ErrorSource::Downstream, _) => 400,
            _ => 500,
        };
        if error_code != 0 {
            if !is_background(session) && !has_answered(session) {
                error_code.try_into().into_iter().for_each(|status| METERS.count_status(status));
            }
            // If this fails too, the client has left.
            _ = session.respond_error(error_code).await;
        }
        FailToProxy { error_code, can_reuse_downstream: false }
    }

    async fn logging(&self, session: &mut Session, _: Option<&Error>, exchange: &mut Exchange) {
        exchange.count();
        // Pingora keeps it if the client's answer ended before the origin's, as a 416 does.
        session.cache.release_write_lock(NoCacheReason::Deferred);
        // So does a refresh that finds the object fresh, because another has just ended.
        session.subrequest_ctx.iter_mut().for_each(|background| background.release_write_lock());
        if !is_background(session) {
            METERS.sent_bytes.increment(session.body_bytes_sent() as u64);
            let label = exchange.label.unwrap_or("-");
            if let Some(log) = self.log {
                log.write(session, label, exchange.is_uncacheable, exchange.began.elapsed());
            }
            connection::enter(session, Phase::Idle);
        }
    }
}
