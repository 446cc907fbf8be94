//! `checache predict --trace`: the model's hit ratios for measured traffic.

use std::path::Path;

use checache::Policy;
use serde::Serialize;

use crate::forecast::{Forecast, Head};
use crate::input::{Input, read_in_batches, warn_of_skipped_rows};
use crate::output::{Row, percent};

#[derive(Serialize)]
pub struct Answer {
    policy: String,
    capacity: u64,
    hit_ratio: f64,
    /// For a policy that tunes, its best candidate.
    setting: String,
}

impl Row for Answer {
    fn cells(&self) -> Vec<(&'static str, String)> {
        vec![
            ("policy", self.policy.clone()),
            ("capacity", self.capacity.to_string()),
            ("hit ratio", percent(self.hit_ratio)),
            ("setting", self.setting.clone()),
        ]
    }
}

pub fn answers(
    trace: &Path,
    input: &Input,
    capacities: &[u64],
    policies: &[String],
) -> anyhow::Result<Vec<Answer>> {
    let policies = policies.iter().map(|text| text.parse()).collect::<Result<Vec<Policy>, _>>()?;
    let mut reader = input.open(trace)?;
    let mut forecast = Forecast::new(&Head::read(&mut reader)?, capacities, &policies);
    read_in_batches(&mut reader, |batch| forecast.feed(batch))?;
    warn_of_skipped_rows(&reader);
    let mut answers = Vec::new();
    for policy in policies {
        for &capacity in capacities {
            let expected = forecast.expect(capacity, policy)?;
            answers.push(Answer {
                policy: policy.to_string(),
                capacity,
                hit_ratio: expected.hit_ratio,
                setting: expected.setting.to_string(),
            });
        }
    }
    Ok(answers)
}
