//! What `MONITOR` prints in Redis and Valkey: `time [database client] "command" "argument" ...`.

use super::words::{Kind, Words};
use crate::trace::read::field::is_numeric;
use crate::trace::read::fields::{Role, Rule};
use crate::trace::read::layout::Layout;
use crate::trace::read::options::Options;
use crate::trace::read::row::{Details, Parse, Row};
use crate::trace::read::text::excerpt;

pub(in crate::trace::read) fn is_entry(line: &[u8]) -> bool {
    entry(line).is_some()
}

/// The time, the database and the command, and then the arguments.
fn entry(line: &[u8]) -> Option<([&[u8]; 3], Words<'_>)> {
    let mut words = Words::new(line);
    let mut next = |kind| words.next().filter(|word| word.kind == kind).map(|word| word.of(line));
    let [time, client, command] = [next(Kind::Bare)?, next(Kind::Bracketed)?, next(Kind::Quoted)?];
    let database = client.split(|&byte| byte == b' ').next()?;
    (matches!(time, [b'0'..=b'9', ..])
        && is_numeric(database)
        && !database.contains(&b'/')
        && !command.contains(&b' '))
    .then_some(([time, database, command], words))
}

pub(in crate::trace::read) fn parser(options: &Options, layout: &mut Layout) -> impl Parse + use<> {
    layout.key = Some("the command's key, after its database unless that is 0".into());
    layout.time_column = Some("1".into());
    let mut rule = Rule::new(3, options);
    rule.escaped = true;
    rule.set(Role::Time, Some(0));
    rule.set(Role::Volume, Some(1).filter(|_| !options.no_host));
    rule.set(Role::Method, Some(2));
    move |line: &[u8], details: &mut Details| -> Result<Row, String> {
        let bad = || {
            let shape = r#"time [database client] "command" "argument""#;
            format!("{} is not a line of MONITOR, which has `{shape}`", excerpt(line))
        };
        let Some(([time, database, command], arguments)) = entry(line) else {
            return if line == b"OK" { Ok(Row::Comment) } else { Err(bad()) };
        };
        let database = if database == b"0" { &[][..] } else { database };
        let has_several = command.eq_ignore_ascii_case(b"mget");
        details.keys.clear();
        for argument in arguments {
            if argument.kind != Kind::Quoted {
                return Err(bad());
            }
            // The empty key is a key like any other.
            let key = Some(argument.of(line)).filter(|key| !key.is_empty()).unwrap_or(b"\"\"");
            match rule.apply(|column| [time, database, command, key][column], details)? {
                Row::Request(request) if has_several => details.push_key(request.key),
                row => return Ok(row),
            }
        }
        Ok(if details.keys.is_empty() { details.leave_out(command) } else { Row::Several })
    }
}
