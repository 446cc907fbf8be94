//! Who has which room, who should have it, and the steps from one to the other.
//!
//! A member's room is the capacity of its own budget. One gives room up before another gets it, under
//! the pool's lock, so the sum never passes the pool's capacity. A plan only sets *targets*. Room moves
//! when a member that is under its target has a write that does not fit.

use std::sync::Arc;

use super::bid::Bid;
use super::member::{Member, Reach};
use super::plan::{self, Claim};
use crate::error::BuildError;
use crate::policy::Objective;
use crate::store::{Budget, Chore, News};
use crate::sync::Relaxed;
use crate::telemetry::{Monitored, Share};
use crate::tuner::turnovers;

/// A step takes at most this part of the pool, and about this many entries, beyond a write's own need.
const STEP: u64 = 1024;
const STEP_ENTRIES: u64 = 64;
/// A member in use keeps this part of an even share, to see from there what more would save.
const FOOTHOLD: u64 = 8;
/// A plan lasts for this part of a turnover, and at least this many requests for each member.
const PLAN: f64 = 0.125;
const SHORTEST_PLAN: u64 = 512;
/// A member's rules and tuner follow its capacity once that has moved by this part.
const DRIFT: u64 = 32;

/// What a member was built with.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub(crate) floor: u64,
    pub(crate) ceiling: u64,
    pub(crate) weighted: bool,
    pub(crate) objective: Objective,
}

pub(super) struct Seat {
    pub(super) id: u64,
    pub(super) member: Arc<dyn Member>,
    pub(super) terms: Terms,
    target: u64,
    /// The capacity that its rules were made for.
    followed: u64,
    bid: Bid,
}

impl Seat {
    pub(super) fn budget(&self) -> &Budget {
        self.member.status().budget()
    }

    /// A panic can leave a member over its capacity for a while.
    pub(super) fn held(&self) -> u64 {
        self.budget().capacity().max(self.budget().used())
    }

    fn unused(&self) -> u64 {
        self.budget().capacity().saturating_sub(self.budget().used())
    }

    fn follow(&mut self, chores: &mut Vec<Chore>) {
        let (capacity, status) = (self.budget().capacity(), Arc::clone(self.member.status()));
        if capacity.abs_diff(self.followed) > self.followed / DRIFT {
            self.followed = capacity;
            chores.push(Box::new(move || status.follow_capacity()));
        }
    }

    /// Returns the room that it gave.
    fn give_up(&mut self, room: u64, reach: Reach, chores: &mut Vec<Chore>) -> u64 {
        let before = self.held();
        chores.push(Arc::clone(&self.member).give_up(room, reach));
        self.follow(chores);
        before.saturating_sub(self.held())
    }

    /// The room of about this many of its entries.
    fn room_of(&self, entries: u64) -> u64 {
        (self.budget().used() / self.member.status().len().max(1)).max(1).saturating_mul(entries)
    }
}

pub(super) struct Ledger {
    pub(super) capacity: u64,
    pub(super) seats: Vec<Seat>,
    pub(super) news: Arc<News>,
    /// Whether the room has run out. Scraps of it then stay where they are, or they would never rest.
    is_full: bool,
}

impl Ledger {
    pub(super) fn new(capacity: u64) -> Self {
        Self { capacity, seats: Vec::new(), news: Arc::default(), is_full: false }
    }

    pub(super) fn place(&self, id: u64) -> Option<usize> {
        self.seats.iter().position(|seat| seat.id == id)
    }

    pub(super) fn total(&self, of: impl Fn(&Seat) -> u64) -> u64 {
        self.seats.iter().map(of).fold(0, u64::saturating_add)
    }

    fn slack(&self) -> u64 {
        self.capacity / STEP
    }

    /// Seats a member that is empty and that no one uses yet.
    pub(super) fn join(
        &mut self,
        id: u64,
        member: Arc<dyn Member>,
        terms: Terms,
        chores: &mut Vec<Chore>,
    ) -> Result<(), BuildError> {
        let has_costs = |it: Terms| it.objective == Objective::LoadTime;
        let free = self.capacity.saturating_sub(self.total(|seat| seat.terms.floor));
        match self.seats.first().map(|seat| seat.terms) {
            Some(other) if other.weighted != terms.weighted => Err(BuildError::MixedWeights),
            Some(other) if has_costs(other) != has_costs(terms) => Err(BuildError::MixedCosts),
            _ if terms.floor > free => Err(BuildError::Floors(terms.floor, free)),
            _ => Ok(()),
        }?;
        member.status().budget().set_capacity(0);
        let (at, bid) = (self.seats.len(), Bid::default());
        self.seats.push(Seat { id, member, terms, target: 0, followed: u64::MAX, bid });
        self.plan();
        let target = self.seats[at].target;
        self.take_unused(at, target, target, chores);
        self.seats[at].follow(chores);
        Ok(())
    }

    /// Raises a member's capacity until this charge fits, if it can. Returns whether it does.
    pub(super) fn lend(&mut self, at: usize, charge: u64, chores: &mut Vec<Chore>) -> bool {
        if self.seats[at].bid.wake() {
            self.plan();
        }
        let (edition, seat) = (self.news.edition(), &self.seats[at]);
        let (wanted, ceiling) = (seat.budget().used().saturating_add(charge), seat.terms.ceiling);
        if charge > ceiling.min(self.capacity) {
            return false;
        }
        self.take_unused(at, wanted.min(ceiling), ceiling, chores);
        let is_due = charge <= self.seats[at].target;
        if is_due {
            self.take_by_eviction(at, wanted, chores);
        }
        let seat = &mut self.seats[at];
        seat.follow(chores);
        let fits = seat.budget().capacity() >= wanted;
        if let Some(loan) = seat.budget().loan().filter(|_| !fits && is_due) {
            loan.refused.store(edition, Relaxed);
        }
        fits
    }

    /// Gives a member the room that no one holds, up to a capacity of `most`. Returns its capacity.
    fn assign(&mut self, at: usize, most: u64) -> u64 {
        let (free, budget) =
            (self.capacity.saturating_sub(self.total(Seat::held)), self.seats[at].budget());
        budget.set_capacity(budget.capacity() + free.min(most.saturating_sub(budget.capacity())));
        budget.capacity()
    }

    /// Takes room that others do not use until a member has the capacity `wanted`, and at most `most`.
    fn take_unused(&mut self, at: usize, wanted: u64, most: u64, chores: &mut Vec<Chore>) {
        loop {
            let (held, slack) = (self.assign(at, most), self.slack());
            let others = self.seats.iter().enumerate().filter(|&(other, _)| other != at);
            let (unused, from) =
                others.map(|(from, it)| (it.unused(), from)).max().unwrap_or((0, at));
            if held >= wanted {
                return;
            }
            self.is_full = unused == 0 || self.is_full && unused <= slack;
            let ample = if unused / 2 > slack { unused / 2 } else { unused };
            let room = ample.max(wanted - held).min(unused).min(most - held);
            if self.is_full || self.seats[from].give_up(room, Reach::Unused, chores) == 0 {
                return;
            }
        }
    }

    /// The same from members that are over their targets, up to the member's own.
    fn take_by_eviction(&mut self, at: usize, wanted: u64, chores: &mut Vec<Chore>) {
        let (target, slack) = (self.seats[at].target, self.slack());
        while let Some(missing @ 1..) = wanted.min(target).checked_sub(self.assign(at, target)) {
            let allowed = target - self.seats[at].budget().capacity();
            let Some((from, excess)) = self.most_over(|seat| seat.target) else { return };
            let step = from.room_of(STEP_ENTRIES).min(slack).max(missing).min(allowed).min(excess);
            if from.give_up(step, Reach::Unpinned, chores) == 0 {
                // Its entries are pinned, and it is left alone until the next plan.
                from.target = from.held();
            }
        }
    }

    /// The member that is furthest over some limit, and by how much.
    fn most_over(&mut self, limit: impl Fn(&Seat) -> u64) -> Option<(&mut Seat, u64)> {
        let excess = |seat: &Seat| seat.budget().capacity().saturating_sub(limit(seat));
        let over = self.seats.iter_mut().map(|seat| (excess(seat), seat)).max_by_key(|it| it.0);
        over.filter(|it| it.0 > 0).map(|(excess, seat)| (seat, excess))
    }

    /// One step back within the pool's capacity and each ceiling. Returns whether it took one.
    pub(super) fn shrink(&mut self, chores: &mut Vec<Chore>) -> bool {
        let over = self.total(|seat| seat.budget().capacity()).saturating_sub(self.capacity);
        let unused = self.seats.iter_mut().map(|it| (it.unused(), it)).max_by_key(|it| it.0);
        if let Some((unused @ 1.., seat)) = unused.filter(|_| over > 0) {
            if seat.give_up(unused.min(over), Reach::Unused, chores) > 0 {
                return true;
            }
        }
        let limit = |seat: &Seat| if over > 0 { seat.target } else { seat.terms.ceiling };
        let Some((seat, excess)) = self.most_over(limit) else { return false };
        let excess = if over > 0 { excess.min(over) } else { excess };
        let step = seat.unused().saturating_add(seat.room_of(STEP_ENTRIES.pow(2))).min(excess);
        if seat.give_up(step, Reach::Unpinned, chores) == 0 {
            seat.give_up(step, Reach::All, chores);
        }
        true
    }

    /// Takes the members' latest requests and forecasts, and plans anew, if enough has happened.
    pub(super) fn review(&mut self) {
        let readings: Vec<_> = self.seats.iter().map(|it| it.member.status().reading()).collect();
        let news = self.seats.iter().zip(&readings).map(|(seat, reading)| seat.bid.news(reading));
        let (requests, misses) = news.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let entries: u64 = readings.iter().map(|reading| reading.len).sum();
        let turnovers = turnovers(misses as f64, requests as f64, entries.max(1) as f64);
        if turnovers >= PLAN && requests >= SHORTEST_PLAN * readings.len() as u64 {
            for (seat, reading) in self.seats.iter_mut().zip(&readings) {
                seat.bid.add(turnovers, reading, seat.member.status().monitor().take_losses());
            }
            self.plan();
        }
    }

    pub(super) fn plan(&mut self) {
        let active = self.seats.iter().filter(|seat| !seat.bid.is_idle()).count();
        let even = self.capacity / active.max(1) as u64;
        // A byte counts for as much of a request as it is, on average, among those who count bytes.
        let is_by_bytes = |seat: &&Seat| seat.terms.objective == Objective::Bytes;
        let by_bytes = || self.seats.iter().filter(is_by_bytes).map(|seat| seat.bid.traffic);
        let weight = by_bytes().map(|it| it.weight).sum::<f64>().max(1.0);
        let byte = by_bytes().map(|it| it.requests).sum::<f64>() / weight;
        let claim = |seat: &Seat| {
            let (Terms { floor, ceiling, .. }, bid) = (seat.terms, &seat.bid);
            let curve = bid.curve().filter(|_| !bid.is_idle());
            let least = match &curve {
                _ if bid.is_idle() => 0,
                _ if bid.is_on_trial() => even,
                None => seat.budget().used().saturating_mul(2).clamp(even / FOOTHOLD, even),
                Some(_) => even / FOOTHOLD,
            };
            let (held, least) = (seat.held(), least.max((!bid.is_idle()).into()));
            let rate_of_exchange = if is_by_bytes(&seat) { byte } else { 1.0 };
            Claim { floor, least, most: ceiling, held, curve, rate_of_exchange }
        };
        let targets = plan::divide(self.capacity, &Vec::from_iter(self.seats.iter().map(claim)));
        self.seats.iter_mut().zip(targets).for_each(|(seat, target)| seat.target = target);
        self.news.slack.store(self.slack(), Relaxed);
        self.news.announce();
    }

    pub(super) fn share(&self, seat: &Seat) -> Share {
        let requests: f64 = self.seats.iter().map(|seat| seat.bid.traffic.requests).sum();
        let room = seat.budget().used() as f64;
        Share {
            pool: self.capacity,
            floor: seat.terms.floor,
            target: seat.target,
            saving: seat.bid.curve().map(|curve| curve.at(room) / requests.max(1.0)),
        }
    }
}
