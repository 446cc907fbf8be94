//! Divides a pool's capacity: each parcel goes to the member whose loss it cuts the most.

use std::collections::BinaryHeap;

use super::bid::Curve;

/// For each member.
const PARCELS: u64 = 32;
/// Room that a member has counts this many times, since moving it costs misses and curves are noisy.
const POSSESSION: f64 = 1.4;

pub(super) struct Claim {
    /// What the user promised it, and what it should have if the pool can afford that too.
    pub(super) floor: u64,
    pub(super) least: u64,
    pub(super) most: u64,
    pub(super) held: u64,
    pub(super) curve: Option<Curve>,
    /// What a unit of its loss counts.
    pub(super) rate_of_exchange: f64,
}

/// Each member's room. Together they have the whole capacity, unless they cannot use it.
pub(super) fn divide(capacity: u64, claims: &[Claim]) -> Vec<u64> {
    let (mut rooms, mut left) = (vec![0; claims.len()], capacity);
    for wish in [|it: &Claim| it.floor, |it: &Claim| it.least.clamp(it.floor, it.most)] {
        let lacks = |(claim, room): (&Claim, u64)| u128::from(wish(claim) - room);
        let all: u128 = claims.iter().zip(rooms.iter().copied()).map(lacks).sum();
        let given = all.min(left.into());
        for (claim, room) in claims.iter().zip(&mut rooms) {
            let more = (lacks((claim, *room)) * given / all.max(1)) as u64;
            (*room, left) = (*room + more, left - more);
        }
    }
    let parcel = capacity / (PARCELS * claims.len().max(1) as u64) + 1;
    let bid = |at: usize, room: u64| {
        let (claim, middle) = (&claims[at], room.saturating_add(parcel / 2));
        let saving = claim.curve.as_ref().map_or(0.0, |it| it.at(middle as f64));
        let favour = if middle < claim.held { POSSESSION } else { 1.0 };
        // The bits of a number that is not negative compare as it does.
        ((saving * claim.rate_of_exchange * favour).max(0.0).to_bits(), middle < claim.held, at)
    };
    let mut bids: BinaryHeap<_> = rooms.iter().enumerate().map(|(at, &it)| bid(at, it)).collect();
    while let Some((.., at)) = bids.pop().filter(|_| left > 0) {
        let more = parcel.min(left).min(claims[at].most - rooms[at]);
        (rooms[at], left) = (rooms[at] + more, left - more);
        if more > 0 {
            bids.push(bid(at, rooms[at]));
        }
    }
    rooms
}
