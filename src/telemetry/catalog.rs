//! Every metric's name, type, label and meaning. `docs/metrics.md` has the same list.

/// One metric: a family of series. Each series has the label `cache`, and at most one more.
#[derive(Clone, Copy)]
pub(super) struct Family {
    pub(super) name: &'static str,
    /// The name of the label besides `cache`, or empty if there is none.
    pub(super) label: &'static [&'static str],
    pub(super) help: &'static str,
}

macro_rules! catalog {
    ($($id:ident $name:literal $([$label:literal])? $help:literal;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(super) enum Metric { $($id),* }

        #[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
        pub(super) const METRICS: &[Metric] = &[$(Metric::$id),*];

        const FAMILIES: &[Family] = &[$(Family {
            name: concat!("checache_", $name),
            label: &[$($label)?],
            help: $help,
        }),*];
    };
}

catalog! {
    Requests "requests_total" ["result"] "Requests, by whether they hit.";
    Bytes "bytes_total" ["result"] "Weight that was requested, by whether it hit.";
    Written "written_bytes_total" "Weight of the values stored.";
    Admissions "admissions_total" "Values stored, replacements included.";
    Refusals "refusals_total" ["reason"] "Values refused.";
    Evictions "evictions_total" ["cause"] "Entries that left.";
    Loads "loads_total" "Loaders that ended, in any way.";
    LoadFailures "load_failures_total" "Loaders that failed, panicked or were dropped.";
    LoadTime "load_time_seconds" "Total time of all loads. It only rises.";
    LoadTimeSaved "load_time_saved_seconds" "Total time that the values found by hits had taken to load. It only rises.";
    Refreshes "refreshes_total" "Loads started for a value that was still being served.";
    Entries "entries" "Entries held.";
    Weight "weight" "Total weight of the entries.";
    OwnBytes "own_bytes" "Heap that the cache takes for itself, without what keys and values point to.";
    Capacity "capacity" "The most entries, the most total weight, or the memory budget.";
    PoolCapacity "pool_capacity" "The capacity of the cache's pool.";
    PoolShare "pool_share_ratio" "The cache's weight as a part of its pool's capacity.";
    PoolTarget "pool_target_ratio" "The part of its pool that the cache is moving towards.";
    PoolSaving "pool_marginal_saving" "What the cache's last unit of room saves for each request to its pool, in the unit of its objective.";
    PoolScaled "pool_scaled_hit_ratio" ["scale"] "The forecast for all members of the cache's pool together, at a multiple of the pool's capacity.";
    PredictedRequests "predicted_requests_total" "Requests that the model has predicted.";
    PredictedHits "predicted_hits_total" "Hits among the predicted requests, by the model.";
    AchievedHits "achieved_hits_total" "Hits that the cache had among the predicted requests.";
    WhatIfHits "what_if_hits_total" ["scenario"] "Hits that another cache would have had among the predicted requests.";
    PredictedBytes "predicted_bytes_total" "Weight of the predicted requests.";
    PredictedBytesHit "predicted_hit_bytes_total" "Weight of the hits among the predicted requests, by the model.";
    AchievedBytesHit "achieved_hit_bytes_total" "Weight of the hits that the cache had among the predicted requests.";
    Predicting "predicting" "1 while the model has a forecast. At 0 the model's gauges are out of date.";
    Predicted "predicted_hit_ratio" "What the model says of the recent requests.";
    Achieved "achieved_hit_ratio" "What the cache achieved on the requests of the predicted hit ratio.";
    Recommended "recommended_hit_ratio" "The forecast for the recommended setting.";
    Candidate "candidate_hit_ratio" ["setting"] "The forecast for each setting that the model tracks.";
    Scaled "scaled_hit_ratio" ["scale"] "The forecast for the current setting at a multiple of the capacity.";
    SteadyHitRatio "steady_state_hit_ratio" ["choice"] "What the closed formulas expect if the traffic settles at its measured rates. 0 if they cannot say.";
    SteadyK "steady_state_k" "The best pure k, by the closed formulas. 0 if they cannot say.";
    SteadyQ "steady_state_q" "The best pure q, by the closed formulas. 0 if they cannot say.";
    Tuning "tuning" "1 if the policy tunes itself, 0 if it is fixed.";
    K "setting_k" ["role"] "Stages: the meta-caches and the real cache.";
    Q "setting_q" ["role"] "Probability that a key that qualifies is stored.";
    Window "setting_window" ["role"] "Share of the capacity for keys that have not qualified.";
    History "setting_history" ["role"] "Size of each meta-cache, as a multiple of the entries.";
    MergesBursts "setting_merges_bursts" ["role"] "1 if hits in the window do not move a key out of it.";
    Timely "setting_timely" ["role"] "1 if a key qualifies only within the characteristic time of the main part.";
    Gamma "setting_gamma" ["role"] "Power of cost over weight in an entry's timer.";
    Boost "setting_boost" ["role"] "Factor in an entry's timer for each stage that its key has reached.";
    CountFactor "setting_count_factor" ["role"] "Factor in an entry's timer for its key's second request.";
    Switches "switches_total" "Changes of setting.";
    Time "characteristic_time_requests" ["stage"] "Requests that a key outlasts in a stage. 0 if the stage is unused or has evicted nothing.";
}

impl Metric {
    pub(super) fn family(self) -> Family {
        FAMILIES[self as usize]
    }
}

impl Family {
    pub(super) fn is_counter(self) -> bool {
        self.name.ends_with("_total")
    }

    /// Whether the metric only rises. A total time does, and is exported as a gauge only because
    /// counters are whole numbers.
    #[cfg(all(any(feature = "metrics", feature = "opentelemetry"), not(checache_loom)))]
    pub(super) fn is_total(self) -> bool {
        self.is_counter() || self.name.ends_with("_seconds")
    }
}
