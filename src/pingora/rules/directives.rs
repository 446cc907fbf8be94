//! `Cache-Control`, and `CDN-Cache-Control` (RFC 9213), which outranks it.
//!
//! Pingora's parser keeps the last of two directives with one name. RFC 9111 wants the first, and
//! a `private` must not be undone by a `private="x"` after it.

use std::borrow::Cow;
use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, ListEntry};

use super::fields;

const IN_SECONDS: [&str; 4] = ["max-age", "s-maxage", "stale-while-revalidate", "stale-if-error"];

const TARGETED: HeaderName = HeaderName::from_static("cdn-cache-control");
/// The directives with which an origin keeps a response from others.
const BANS: [&str; 3] = ["private", "no-store", "no-cache"];

/// Whether a member of the list is a name, alone or with one token or quoted string.
fn is_well_formed(member: &[u8]) -> bool {
    let mut parts = member.splitn(2, |&byte| byte == b'=');
    parts.next().is_some_and(fields::is_token)
        && parts.next().is_none_or(|it| fields::is_token(it) || fields::is_quoted(it))
}

/// Whether a response names one of [`BANS`] where a parser would miss it, as in `private; max-age=0`.
pub(super) fn garble_a_ban(headers: &HeaderMap) -> bool {
    let names_a_ban = |member: &[u8]| {
        let names =
            |ban: &str| member.windows(ban.len()).any(|it| it.eq_ignore_ascii_case(ban.as_bytes()));
        BANS.into_iter().any(names)
    };
    let is_garbled = |member| !is_well_formed(member) && names_a_ban(member);
    fields::list(headers, CACHE_CONTROL).any(is_garbled)
        || fields::list(headers, TARGETED).any(|member| {
            is_garbled(member) || names_a_ban(member) && Directives::targeted(headers).is_none()
        })
}

struct Directive<'a> {
    name: Cow<'a, [u8]>,
    argument: Option<Cow<'a, [u8]>>,
}

pub(super) struct Directives<'a> {
    list: Vec<Directive<'a>>,
    targeted: bool,
}

impl<'a> Directives<'a> {
    pub(super) fn of_request(headers: &'a HeaderMap) -> Self {
        let list = fields::list(headers, CACHE_CONTROL).map(|member| {
            let mut parts = member.splitn(2, |&byte| byte == b'=');
            let name = parts.next().unwrap_or_default().into();
            let unquote = |text: &'a [u8]| text.strip_prefix(b"\"")?.strip_suffix(b"\"");
            Directive { name, argument: parts.next().map(|it| unquote(it).unwrap_or(it).into()) }
        });
        Self { list: list.collect(), targeted: false }
    }

    pub(super) fn of_response(headers: &'a HeaderMap) -> Self {
        Self::targeted(headers).unwrap_or_else(|| Self::of_request(headers))
    }

    /// `None` if the field is absent, empty or malformed.
    fn targeted(headers: &HeaderMap) -> Option<Self> {
        // Few responses have the field, so the others are spared setting up the parser.
        if !headers.contains_key(TARGETED) {
            return None;
        }
        let lines = headers.get_all(TARGETED).into_iter();
        let text = lines.map(|line| line.as_bytes()).collect::<Vec<_>>().join(&b',');
        let members = sfv::Parser::parse_dictionary(&text).ok().filter(|all| !all.is_empty())?;
        let mut list = Vec::new();
        for (name, entry) in members {
            let ListEntry::Item(item) = entry else { continue };
            let argument = match item.bare_item {
                BareItem::Integer(number) => Some(number.to_string()),
                _ if IN_SECONDS.contains(&name.as_str()) => return None,
                BareItem::Boolean(false) => continue,
                BareItem::String(text) | BareItem::Token(text) => Some(text),
                _ => None,
            };
            let argument = argument.map(|text| text.into_bytes().into());
            list.push(Directive { name: name.into_bytes().into(), argument });
        }
        Some(Self { list, targeted: true })
    }

    /// Whether these come from `CDN-Cache-Control`, which sets `Expires` aside too.
    pub(super) fn are_targeted(&self) -> bool {
        self.targeted
    }

    fn arguments(&self, name: &str) -> impl Iterator<Item = Option<&[u8]>> {
        let named = self.list.iter().filter(|it| it.name.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|directive| directive.argument.as_deref())
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.arguments(name).next().is_some()
    }

    /// Whether it is there with no argument, or with an empty one.
    pub(super) fn has_bare(&self, name: &str) -> bool {
        self.arguments(name).any(|argument| argument.is_none_or(<[u8]>::is_empty))
    }

    /// The first one's argument. One that is no number counts as 0, which errs on the safe side.
    pub(super) fn seconds(&self, name: &str) -> Option<Duration> {
        let argument = self.arguments(name).next()?;
        Some(argument.and_then(fields::seconds).unwrap_or_default())
    }

    /// Whether any reading of them gives no lifetime: one is zero after a first that is not, or a
    /// name is malformed.
    pub(super) fn contradict_their_lifetime(&self) -> bool {
        let name = if self.has("s-maxage") { "s-maxage" } else { "max-age" };
        self.arguments(name).any(|it| it.and_then(fields::number).unwrap_or(0) == 0)
            || !self.list.iter().all(|directive| fields::is_token(&directive.name))
    }

    /// The names of the fields that must not be reused for another request.
    pub(super) fn private_fields(&self) -> impl Iterator<Item = &[u8]> {
        let arguments = self.arguments("private").chain(self.arguments("no-cache"));
        arguments.flatten().flat_map(fields::members)
    }

    /// Whether it may be shared though a request has `Authorization` (RFC 9111, 3.5).
    pub(super) fn allow_sharing(&self) -> bool {
        ["public", "s-maxage", "must-revalidate"].iter().any(|name| self.has(name))
    }

    /// Whether it must be validated once it is stale (RFC 9111, 4.2.4).
    pub(super) fn forbid_stale(&self) -> bool {
        self.demand_validation() || self.has("s-maxage")
    }

    /// Whether it says so outright. `s-maxage` only implies it, and yields to RFC 5861's directives.
    pub(super) fn demand_validation(&self) -> bool {
        self.has_bare("no-cache") || self.has("must-revalidate") || self.has("proxy-revalidate")
    }
}
