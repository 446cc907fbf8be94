//! Divides a pool's capacity: floors first, then footholds, and then each parcel to the member whose
//! loss it cuts the most.

use std::collections::BinaryHeap;

use super::bid::Curve;
use super::member::Member;
use crate::policy::Objective;

/// The capacity is handed out in this many parcels for each member.
const PARCELS: u64 = 32;
/// Room that a member has counts this many times, since moving it costs misses and curves are noisy.
const POSSESSION: f64 = 1.4;
/// A member in use keeps one part in this many of an even share, to see from there what more would save.
const FOOTHOLD: u64 = 8;

struct Claim {
    /// What the user promised the member.
    floor: u64,
    /// What the member should have if the pool can afford that too.
    least: u64,
    ceiling: u64,
    held: u64,
    curve: Option<Curve>,
    /// What a unit of the member's loss counts, beside the other members'.
    rate_of_exchange: f64,
}

/// What each member asks of a capacity.
pub(super) struct Claims {
    capacity: u64,
    claims: Vec<Claim>,
}

impl Claims {
    /// The claims on a pool of `scale` times this capacity, if the members came to it with the
    /// room that they have.
    pub(super) fn new(members: &[&Member], capacity: u64, scale: f64) -> Self {
        // A float cannot hold every capacity, and a real plan must not round one up.
        let scaled = |room: u64| if scale == 1.0 { room } else { (room as f64 * scale) as u64 };
        let active = members.iter().filter(|member| !member.bid.is_idle()).count();
        let even = scaled(capacity) / active.max(1) as u64;
        // A byte counts for as much of a request as it is, on average, among those who count bytes.
        let counts_bytes = |member: &Member| member.terms.objective == Objective::Bytes;
        let by_bytes = || members.iter().filter(|it| counts_bytes(it)).map(|member| &member.bid);
        let weight = by_bytes().map(|bid| bid.weight()).sum::<f64>().max(1.0);
        let byte = by_bytes().map(|bid| bid.requests()).sum::<f64>() / weight;
        let claim = |member: &&Member| {
            let (bid, ceiling) = (&member.bid, member.terms.ceiling);
            let (floor, curve) = (member.terms.floor.min(ceiling), bid.curve());
            let least = match &curve {
                _ if bid.is_idle() => 0,
                _ if bid.is_on_trial() => even,
                None => {
                    scaled(member.budget().used()).saturating_mul(2).clamp(even / FOOTHOLD, even)
                }
                Some(_) => even / FOOTHOLD,
            };
            Claim {
                floor,
                least: least.max((!bid.is_idle()).into()).clamp(floor, ceiling),
                ceiling,
                held: member.room(),
                curve: curve.filter(|_| !bid.is_idle()),
                rate_of_exchange: match member.terms.objective {
                    Objective::Bytes => byte,
                    // A miss of the mean weight costs 2 there.
                    Objective::Balanced => 0.5,
                    _ => 1.0,
                },
            }
        };
        Self { capacity: scaled(capacity), claims: members.iter().map(claim).collect() }
    }

    /// Raises each room to a wish. If the capacity falls short, each gets the same part of what it lacks.
    fn raise(&self, mut rooms: Vec<u64>, wish: fn(&Claim) -> u64) -> Vec<u64> {
        let lacks = |claim, room: u64| u128::from(wish(claim) - room);
        let all: u128 = self.claims.iter().zip(&rooms).map(|(it, &room)| lacks(it, room)).sum();
        let given = all.min((self.capacity - rooms.iter().sum::<u64>()).into());
        for (claim, room) in self.claims.iter().zip(&mut rooms) {
            *room += (lacks(claim, *room) * given / all.max(1)) as u64;
        }
        rooms
    }

    /// Each member's floor in force.
    pub(super) fn floors(&self) -> Vec<u64> {
        self.raise(vec![0; self.claims.len()], |claim| claim.floor)
    }

    /// Each member's room. Together they have the whole capacity, unless their ceilings forbid it.
    pub(super) fn divide(&self) -> Vec<u64> {
        let mut rooms = self.raise(self.floors(), |claim| claim.least);
        let mut left = self.capacity - rooms.iter().sum::<u64>();
        let parcel = self.capacity / (PARCELS * rooms.len().max(1) as u64) + 1;
        let bid = |at: usize, room: u64| {
            let (claim, middle) = (&self.claims[at], room.saturating_add(parcel / 2));
            let is_held = middle < claim.held;
            let factor = claim.rate_of_exchange * if is_held { POSSESSION } else { 1.0 };
            let worth = |of: fn(&Curve, f64) -> f64| {
                let worth = claim.curve.as_ref().map_or(0.0, |curve| of(curve, middle as f64));
                // The bits of a number that is not negative compare as the number does.
                (worth * factor).max(0.0).to_bits()
            };
            (worth(Curve::saving), worth(Curve::hope), is_held, at)
        };
        let mut bids: BinaryHeap<_> =
            rooms.iter().enumerate().map(|(at, &it)| bid(at, it)).collect();
        while let Some((.., at)) = bids.pop().filter(|_| left > 0) {
            let more = parcel.min(left).min(self.claims[at].ceiling - rooms[at]);
            (rooms[at], left) = (rooms[at] + more, left - more);
            if more > 0 {
                bids.push(bid(at, rooms[at]));
            }
        }
        rooms
    }
}
