//! Links into one cache whose requests also meet in another.
//!
//! The model merges a cache's links as if they were independent. They are not when their paths
//! share a second cache, as between siblings that ask each other or across a diamond: a request
//! that missed there shows that no recent request left a copy there, on whichever link it came.

use std::collections::BTreeMap;

use super::paths::{Hop, Visit};

/// A cache that a link's requests have missed, and how much of the other links' traffic it sees.
#[derive(Clone, Copy, Debug)]
pub(super) struct Overlap {
    pub cache: usize,
    /// The share that passes it on the way here.
    pub before: f64,
    /// The share that goes on to it after a miss here.
    pub after: f64,
}

/// Sums of reach, for one link or for all the links into a cache.
#[derive(Default)]
struct Seen {
    reach: f64,
    /// The reach that passes each other cache before and after.
    others: BTreeMap<usize, [f64; 2]>,
}

/// The overlaps of each link, weighed as if nothing ever hit.
pub(super) fn overlaps(visits: &[Visit]) -> BTreeMap<Hop, Vec<Overlap>> {
    let mut links = BTreeMap::<Hop, Seen>::new();
    for visit in visits {
        links.entry(visit.hop).or_default().reach += visit.reach;
        for earlier in visit.earlier(visits) {
            for (side, here, other) in [(0, visit, earlier), (1, earlier, visit)] {
                let seen = links.entry(here.hop).or_default();
                seen.others.entry(other.hop.to).or_default()[side] += visit.reach;
            }
        }
    }
    let mut caches = BTreeMap::<usize, Seen>::new();
    for (hop, link) in &links {
        let all = caches.entry(hop.to).or_default();
        all.reach += link.reach;
        for (&cache, [before, after]) in &link.others {
            let sums = all.others.entry(cache).or_default();
            *sums = [sums[0] + before, sums[1] + after];
        }
    }
    let of_link = |(&hop, link): (&Hop, &Seen)| {
        let all = &caches[&hop.to];
        let overlaps = link.others.iter().map(|(&cache, own)| {
            let [before, after] = [0, 1].map(|side| {
                let share = (all.others[&cache][side] - own[side]) / (all.reach - link.reach);
                if share > 0.0 { share.min(1.0) * own[0] / link.reach } else { 0.0 }
            });
            Overlap { cache, before, after }
        });
        (hop, overlaps.filter(|overlap| overlap.before + overlap.after > 0.0).collect())
    };
    links.iter().map(of_link).collect()
}
