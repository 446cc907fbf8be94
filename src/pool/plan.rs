//! Divides a pool's capacity into a target for each member. *Room* is a member's part of it.
//!
//! 1. Each member gets its floor.
//! 2. Each member in use gets a least share, from which it can see what more room would save.
//! 3. The rest is cut into equal *parcels*. Each parcel goes to the member whose loss it cuts the
//!    most, where *loss* is the cost of misses under the member's objective.
//!
//! If the capacity runs out in step 1 or 2, each member gets the same part of what it lacks. An
//! *even share* is the capacity divided by the number of members that are not idle.

use std::collections::BinaryHeap;

use super::bid::Curve;
use super::member::Member;
use crate::policy::Objective;

/// The capacity is handed out in this many parcels for each member.
const PARCELS: u64 = 32;
/// A member's bid for room that it already has is multiplied by this. Moving room costs misses and
/// the curves are noisy, so room moves only for a clear gain.
const HELD_ROOM_FACTOR: f64 = 1.4;
/// A member in use keeps at least one part in this many of an even share. With no room it could not
/// forecast what more would save.
const LEAST_SHARE: u64 = 8;

/// What one member asks of the capacity.
struct Claim {
    /// The room that the user promised the member, cut to its ceiling.
    floor: u64,
    /// The room that the member gets before any parcel is handed out, if the pool can afford it.
    least: u64,
    ceiling: u64,
    /// The room that the member has at the time of the plan.
    held: u64,
    /// What room saves the member. `None` if it is idle or has no forecast.
    curve: Option<Curve>,
    /// Converts the member's loss to a unit in which members with other objectives can be compared.
    loss_factor: f64,
}

/// What each member asks of a capacity.
pub(super) struct Claims {
    capacity: u64,
    claims: Vec<Claim>,
}

impl Claims {
    /// The members' claims on a pool of `scale` times `capacity`, starting from the room that they
    /// have. A real plan has a scale of 1, and other scales serve predictions.
    pub(super) fn new(members: &[&Member], capacity: u64, scale: f64) -> Self {
        // An `f64` cannot hold every `u64`, and a real plan must not round its capacity up.
        let scaled = |room: u64| if scale == 1.0 { room } else { (room as f64 * scale) as u64 };
        let active = members.iter().filter(|member| !member.bid.is_idle()).count();
        let even = scaled(capacity) / active.max(1) as u64;
        // Members that count bytes are compared with those that count requests. `byte` is what one
        // byte counts for: their requests divided by the weight that those requests ask for.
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
                    scaled(member.budget().used()).saturating_mul(2).clamp(even / LEAST_SHARE, even)
                }
                Some(_) => even / LEAST_SHARE,
            };
            Claim {
                floor,
                least: least.max((!bid.is_idle()).into()).clamp(floor, ceiling),
                ceiling,
                held: member.room(),
                curve: curve.filter(|_| !bid.is_idle()),
                loss_factor: match member.terms.objective {
                    Objective::Bytes => byte,
                    // Under this objective a miss of the mean weight has a loss of 2.
                    Objective::Balanced => 0.5,
                    _ => 1.0,
                },
            }
        };
        Self { capacity: scaled(capacity), claims: members.iter().map(claim).collect() }
    }

    /// Raises each member's room to its `wish`, which must not be below that room. If the capacity
    /// falls short, each member gets the same part of what it lacks.
    fn raise(&self, mut rooms: Vec<u64>, wish: fn(&Claim) -> u64) -> Vec<u64> {
        let lacks = |claim, room: u64| u128::from(wish(claim) - room);
        let all: u128 = self.claims.iter().zip(&rooms).map(|(it, &room)| lacks(it, room)).sum();
        let given = all.min((self.capacity - rooms.iter().sum::<u64>()).into());
        for (claim, room) in self.claims.iter().zip(&mut rooms) {
            *room += (lacks(claim, *room) * given / all.max(1)) as u64;
        }
        rooms
    }

    /// Each member's floor in force: the promised one, scaled down if the floors do not fit the
    /// pool.
    pub(super) fn floors(&self) -> Vec<u64> {
        self.raise(vec![0; self.claims.len()], |claim| claim.floor)
    }

    /// Each member's target. The targets sum to the whole capacity, unless the ceilings sum to
    /// less.
    pub(super) fn divide(&self) -> Vec<u64> {
        let mut rooms = self.raise(self.floors(), |claim| claim.least);
        let mut left = self.capacity - rooms.iter().sum::<u64>();
        let parcel = self.capacity / (PARCELS * rooms.len().max(1) as u64) + 1;
        // A member's bid for its next parcel, judged at the parcel's middle. Bids compare by the
        // saving, then by the loss that is left to save, and then by who holds the room.
        let bid = |at: usize, room: u64| {
            let (claim, middle) = (&self.claims[at], room.saturating_add(parcel / 2));
            let is_held = middle < claim.held;
            let factor = claim.loss_factor * if is_held { HELD_ROOM_FACTOR } else { 1.0 };
            let worth = |of: fn(&Curve, f64) -> f64| {
                let worth = claim.curve.as_ref().map_or(0.0, |curve| of(curve, middle as f64));
                // A float is not `Ord`, but the bits of one that is not negative compare as it
                // does.
                (worth * factor).max(0.0).to_bits()
            };
            (worth(Curve::saving), worth(Curve::loss_per_unit), is_held, at)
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
