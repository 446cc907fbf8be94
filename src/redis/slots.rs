//! Which node of a cluster owns a key, from what the nodes say.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::LazyLock;

use redis::cluster_routing::Slot;
use redis::{ConnectionAddr, FromRedisValue, Value};

use super::address::Address;

pub(super) const SLOTS: usize = 16_384;

pub(super) fn slot(key: &[u8]) -> usize {
    // The crate's slots do not tell their numbers.
    static NUMBERS: LazyLock<HashMap<Slot, u16>> =
        LazyLock::new(|| (0..).map_while(|number| Some((Slot::new(number)?, number))).collect());
    NUMBERS[&Slot::for_key(key)].into()
}

/// The cluster as one node sees it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct View {
    id: String,
    claims: Vec<Claim>,
    /// The slots that it is handing over. Their new keys are made elsewhere, without its knowledge.
    pub(super) leaving: BTreeSet<usize>,
    /// The primaries and their replicas.
    pub(super) members: BTreeSet<Address>,
}

/// That a node owns a range of slots. As in the cluster itself, the higher epoch wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    epoch: u64,
    address: Address,
    id: String,
    first: usize,
    last: usize,
}

impl View {
    /// Takes the replies to `CLUSTER NODES`, which has the epochs and the moves, and to
    /// `CLUSTER SLOTS`, which has the addresses that clients are meant to use.
    pub(super) fn parse(nodes: &str, slots: &Value, reached: &ConnectionAddr) -> Option<Self> {
        let (mut epochs, mut id, mut leaving) = (HashMap::new(), None, BTreeSet::new());
        for line in nodes.lines() {
            let fields: Vec<_> = line.split(' ').collect();
            let [name, _, flags, _, _, _, epoch, ref rest @ ..] = fields[..] else { continue };
            epochs.insert(name, epoch.parse().ok()?);
            if flags.split(',').any(|flag| flag == "myself") {
                id = Some(name.to_owned());
                let moves = rest.iter().filter_map(|it| it.strip_prefix('[')?.split_once("->-"));
                leaving.extend(moves.filter_map(|(slot, _)| slot.parse::<usize>().ok()));
            }
        }
        let (mut claims, mut members) = (Vec::new(), BTreeSet::new());
        for range in slots.as_sequence()? {
            let [first, last, owner, replicas @ ..] = range.as_sequence()? else { return None };
            let (first, last) = (parse(first)?, parse(last)?);
            if first > last || last >= SLOTS {
                return None;
            }
            let (address, id) = member(owner, reached)?;
            members.insert(address.clone());
            members.extend(replicas.iter().filter_map(|it| Some(member(it, reached)?.0)));
            let epoch = epochs.get(&*id).copied().unwrap_or(0);
            claims.push(Claim { epoch, address, id, first, last });
        }
        Some(Self { id: id?, claims, leaving, members })
    }
}

/// Whether the node that gave this reply to `CLUSTER NODES` is out of touch with too many primaries.
///
/// A majority of the primaries can replace a node that they have not heard for the cluster's node
/// timeout, and that node would not learn of it. The node marks them as failing only after its own
/// pings have waited as long, which may be after it was replaced. It does ping each of them within
/// half of that timeout, so a majority that owes it an answer is the sign that comes in time.
pub(super) fn is_cut_off(nodes: &str) -> bool {
    let (mut primaries, mut failing, mut silent) = (0, 0, 0);
    for line in nodes.lines() {
        let fields: Vec<_> = line.split(' ').collect();
        // Only a primary with slots has a vote.
        let [_, _, flags, _, ping_sent, _, _, link, slots, ..] = fields[..] else { continue };
        let has_flag = |flag| flags.split(',').any(|it| it == flag);
        if has_flag("master") && !slots.starts_with('[') {
            let is_failing = has_flag("fail") || has_flag("fail?");
            let is_silent = is_failing || ping_sent != "0" || link != "connected";
            primaries += 1;
            failing += usize::from(is_failing);
            silent += usize::from(is_silent && !has_flag("myself"));
        }
    }
    let majority = primaries / 2 + 1;
    silent >= majority || (failing > 0 && primaries - failing < majority)
}

fn parse<T: FromRedisValue>(value: &Value) -> Option<T> {
    T::from_redis_value_ref(value).ok()
}

fn member(node: &Value, reached: &ConnectionAddr) -> Option<(Address, String)> {
    let [host, port, id, ..] = node.as_sequence()? else { return None };
    let host = parse::<Option<String>>(host)?.unwrap_or_default();
    Some((Address::announced(&host, parse(port)?, reached), parse(id)?))
}

/// Each slot's owner, from the views of the nodes at these addresses. A node that answers speaks
/// for itself: what the others say of it may be older.
pub(super) fn owners<'a>(
    views: impl Iterator<Item = (&'a Address, &'a View)> + Clone,
) -> Vec<Option<Address>> {
    let answering = views.clone().filter(|(address, _)| **address != Address::Given);
    let answering: HashSet<_> = answering.map(|(_, view)| &view.id).collect();
    let mut claims = BTreeSet::new();
    for (address, view) in views {
        for claim in &view.claims {
            if !answering.contains(&claim.id) {
                claims.insert((claim.epoch, &claim.address, claim.first, claim.last));
            } else if claim.id == view.id {
                claims.insert((claim.epoch, address, claim.first, claim.last));
            }
        }
    }
    let mut owners = vec![None; SLOTS];
    for (_, address, first, last) in claims {
        owners[first..=last].fill(Some(address.clone()));
    }
    owners
}
