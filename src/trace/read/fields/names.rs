//! The table of names: what products call the fields of a request.
//!
//! Each list is in [`plain`] spelling, the best name first. Names joined by `|` are as good as
//! each other, so two of them in one trace are a question.

use crate::trace::read::field::number;
use crate::trace::read::text::text;

/// These win over any other name of the key.
pub(super) const KEY: &str = "key|keys|cachekey";
/// A URL or a path. Those that have the query come first.
pub(super) const TARGET: &str = "\
    requestline originalrequesturiwithargs clientrequesturi requesturi requesturl urlfull \
    urloriginal originalurl fullurl httpurl httpuri httptarget pathandquery csuri requrl requri \
    request req httprequest url urls uri requestpath clientrequestpath reqpath csuristem \
    csuripath uristem urlpath uripath httppath xenvoyoriginalpath xenvoyoriginpath path \
    documenturi target resource";
/// The names in [`TARGET`] that often mean something else, so the values must agree.
pub(super) const VAGUE_TARGET: &str = "request req httprequest target resource";
pub(super) const ID: &str = "key|keys|cachekey|id|ids|objid|objectid|object|objectkey|itemid|keyid|pageid|\
     lbn|lba|block|blockid|blocknumber";
/// An array whose name has one of these in it is suggested as the key.
pub(super) const IN_ARRAY_OF_KEYS: &[&str] = &["ids", "key", "hash", "block", "url", "item"];
/// A place on a disk, which is a key only together with its [`VOLUME`].
pub(super) const ADDRESS: &str = "lbn lba block blocknumber iooffset byteoffset fileoffset offset";
/// A place within what the key names. A bare `offset` is one only in a [`CONTAINER`]: beside another
/// key it is as likely a place in a queue or in the log.
pub(super) const OFFSET: &str = "iooffset byteoffset fileoffset blockoffset";
pub(super) const CONTAINER: &str = "block blockid blocknumber objid objectid object";
pub(super) const VOLUME: &str =
    "disknumber disk volumeid volume deviceid device lun asu fileid chunkid inode";
pub(super) const QUERY: &str = "\
    csuriquery uriquery urlquery clientrequestquery requestquery querystring querystr args query";
pub(super) const HOST: &str = "\
    xhostheader clientrequesthost originalhost requesthost reqhost httphost hostheader \
    headershost cshost authority urldomain urlhost vhost virtualhost host servername \
    serveraddress domainname domain bucketname csbucket bucket hostname site ssitename";
/// The names in [`HOST`] that some products give to the client.
pub(super) const VAGUE_HOST: &str = "host hostname";
pub(super) const METHOD: &str = "\
    clientrequestmethod requestmethod httpmethod reqmethod csmethod method httpverb verb op \
    operation optype opname opcode iotype command cmd rw";
pub(super) const SIZE: &str = "\
    size|objsize|objectsize|sizebytes edgeresponsebytes edgeresponsebodybytes \
    downstreamcontentsize scbytes bodybytessent bytessent sentbytes responsebodybytes \
    responsebodysize responsebodylen responsebytes responsesize responselength \
    responsecontentlength respbytes respsize respbodysize rspcontentlen bytesout \
    senthttpcontentlength bytes|length|weight|valuesize|contentlength|iosize";
pub(super) const STATUS: &str = "\
    status statuscode scstatus edgeresponsestatus downstreamstatus responsestatus responsecode \
    responsestatuscode httpstatus httpstatuscode respstatus rspstatus httpcode code";
pub(super) const KEY_SIZE: &str = "keysize";
pub(super) const COUNT: &str = "opcount";
pub(super) const TIME: &str = "\
    timeiso8601 timelocal msec edgestarttimestamp startutc starttime startedat reqtimesec \
    timestampms timestamp time ts datetime eventtime timemicros optime requesttime \
    timeutc utctime localtime logtime date";
pub(super) const DATE: &str = "date dateutc utcdate datelocal localdate logdate";

/// Objects whose fields are not the request's own, whatever they are called.
const FOREIGN: &str = "\
    cookie cookies header headers requestheaders responseheaders respheaders query querystring \
    params args user client source upstream origin backend referer referrer kubernetes agent \
    container host labels resource tls geo trace span file service route process error";

/// A name less its case, spaces and punctuation: `Cache-Key` is `cache_key`.
pub(super) fn plain(name: &str) -> String {
    name.chars().filter(|char| char.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The place in the list of a plain name.
pub(super) fn rank(list: &str, name: &str) -> Option<usize> {
    if name.is_empty() || !list.contains(name) {
        return None;
    }
    list.split(' ').position(|equals| equals.split('|').any(|known| known == name))
}

/// The plain names that a field goes by: `http.request.uri`, `request.uri` and `uri`.
pub(super) fn spellings(name: &str) -> Vec<String> {
    let parts: Vec<_> = name.splitn(16, '.').map(plain).collect();
    let own = parts.iter().take_while(|part| rank(FOREIGN, part).is_none()).count();
    (0..parts.len().min(own + 1)).map(|dropped| parts[dropped..].concat()).collect()
}

/// Whether the text reads as a name, and not as a value such as `/path`, `id=7` or `42`.
pub(in crate::trace::read) fn is_name(cell: &[u8]) -> bool {
    let cell = text(cell);
    cell.trim_start_matches(['#', ' ', '_', '@', '$']).starts_with(char::is_alphabetic)
        && !cell.contains(['/', '=', '?', '\\', ':'])
}

/// Whether the cell is the name that was asked for or, if none was, a usual name of the key.
pub(in crate::trace::read) fn names_the_key(cell: &[u8], asked: Option<&str>) -> bool {
    match asked.filter(|asked| position(asked).is_none()) {
        Some(asked) => same(&text(cell), asked),
        None => {
            let name = plain(&text(cell));
            let among = |list| rank(list, &name).is_some();
            is_name(cell) && (among(ID) || (among(TARGET) && !among(VAGUE_TARGET)))
        }
    }
}

pub(super) fn same(name: &str, asked: &str) -> bool {
    name == asked || (!plain(asked).is_empty() && plain(name) == plain(asked))
}

/// The column's number, if that is how it was given.
pub(in crate::trace::read) fn position(asked: &str) -> Option<u64> {
    number(asked.trim().as_bytes())
}
