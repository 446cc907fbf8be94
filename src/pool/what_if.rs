//! Predicts the hit ratio of all members together, at the pool's capacity and at others.
//!
//! A pool of twice the size would not give each member twice its room: a member that has all it can
//! use would get no more. So the other capacity is divided by the same plan as the real one, and
//! each member's forecast is read at the room that it would get. Real hits play no part.

use super::member::Member;
use super::plan::Claims;
use crate::telemetry::PoolStanding;
use crate::tuner::WhatIf;

/// Hit ratios over the recent requests of the members that have a forecast.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    /// The hit ratio at each of [`PoolStanding::SCALES`] times the pool's capacity.
    pub(super) by_scale: [f64; PoolStanding::SCALES.len()],
    /// The hit ratio if each member ran LRU in the room that it has had.
    lru: f64,
}

impl Outlook {
    /// `targets` is the plan for the real capacity. `None` if no member has a forecast.
    pub(super) fn new(members: &[&Member], capacity: u64, targets: &[u64]) -> Option<Self> {
        let curves = Vec::from_iter(members.iter().map(|member| member.bid.miss_curve()));
        let requests: f64 = curves.iter().flatten().map(|curve| curve.requests).sum();
        if !requests.is_normal() {
            return None;
        }
        let hit_ratio = |misses: f64| (1.0 - misses / requests).clamp(0.0, 1.0);
        let with_rooms = |rooms: &[u64]| {
            let misses =
                curves.iter().zip(rooms).filter_map(|(it, &room)| Some(it.as_ref()?.at(room)));
            hit_ratio(misses.sum())
        };
        let by_scale = PoolStanding::SCALES.map(|scale| match scale == 1.0 {
            true => with_rooms(targets),
            false => with_rooms(&Claims::new(members, capacity, scale).divide()),
        });
        Some(Self {
            by_scale,
            lru: hit_ratio(curves.iter().flatten().map(|it| it.under_lru).sum()),
        })
    }

    /// The predicted hit ratio under `what_if`, or of the pool as it is for `None`.
    pub(super) fn hit_ratio(&self, what_if: Option<WhatIf>) -> f64 {
        let [half, own, double] = self.by_scale;
        match what_if {
            None => own,
            Some(WhatIf::Lru) => self.lru,
            Some(WhatIf::HalfCapacity) => half,
            Some(WhatIf::DoubleCapacity) => double,
        }
    }
}
