//! Turns away a request that is malformed, too large or too slow.

use std::time::Duration;

use http::Version;
use http::header::{CONTENT_LENGTH, EXPECT, HOST};
use pingora_error::{Error, ErrorType, Result};
use pingora_proxy::Session;

use super::connection::Connection;
use super::limits::{Limit, Limits};
use super::values::is_host;
use super::watch::Phase;

fn refuse(status: u16, cause: impl Into<String>) -> Result<()> {
    Err(Error::explain(ErrorType::HTTPStatus(status), cause.into()).into_down())
}

/// Call this when a request's header is complete. It also readies the session for the rest.
pub fn check_header(session: &mut Session, limits: &Limits) -> Result<()> {
    let Some(connection) = Connection::of(session) else { return Ok(()) };
    connection.watch.enter(Phase::Serving);
    if connection.watch.cut().is_some() {
        return refuse(408, "it was cut off as its header ended");
    }
    session.set_pipelining_enabled(true);
    session.set_read_timeout(Some(limits.client_timeout));
    let is_old = session.req_header().version == Version::HTTP_10;
    if is_old {
        // It knows no interim responses (RFC 9110, 10.1.1 and 15.2).
        session.set_ignore_info_resp(true);
        session.req_header_mut().remove_header(&EXPECT);
    }
    let headers = &session.req_header().headers;
    let length = headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
    if session.to_h1_raw().len() as u64 > limits.max_header_size.as_u64() {
        refuse(431, Limit::HeaderSize.hit())
    } else if !headers.get(HOST).map_or(is_old, |host| is_host(host.as_bytes())) {
        refuse(400, "the Host is missing or malformed")
    } else if length > Some(limits.max_request_size.as_u64()) {
        refuse(413, Limit::RequestSize.hit())
    } else {
        Ok(())
    }
}

/// Call this for each piece of a request's body, with the time since its header.
pub fn check_body(session: &Session, limits: &Limits, elapsed: Duration) -> Result<()> {
    let length = session.body_bytes_read();
    if length as u64 > limits.max_request_size.as_u64() {
        refuse(413, Limit::RequestSize.hit())
    } else if length > 0 && elapsed > limits.client_timeout + limits.time_for(length) {
        refuse(408, Limit::MinRate.hit())
    } else {
        Ok(())
    }
}
