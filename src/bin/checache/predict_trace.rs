//! `checache predict --trace`: the model's hit ratios for measured traffic.

use std::path::PathBuf;

use checache::Policy;
use serde::Serialize;

use crate::advise::{Forecast, Head};
use crate::goal::Goal;
use crate::input::Input;
use crate::output::{Row, percent, percent_or_dash};

#[derive(Serialize)]
pub struct Answer {
    policy: String,
    capacity: u64,
    hit_ratio: f64,
    /// Absent without `--weighted`, and null if every size is 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    byte_hit_ratio: Option<Option<f64>>,
    /// For a policy that tunes, its best candidate.
    setting: String,
}

impl Row for Answer {
    fn cells(&self) -> Vec<(&'static str, String)> {
        let mut cells = vec![
            ("policy", self.policy.clone()),
            ("capacity", self.capacity.to_string()),
            ("hit ratio", percent(self.hit_ratio)),
        ];
        cells.extend(self.byte_hit_ratio.map(|ratio| ("byte hit ratio", percent_or_dash(ratio))));
        cells.push(("setting", self.setting.clone()));
        cells
    }
}

pub fn answers(
    paths: &[PathBuf],
    input: &Input,
    goal: Goal,
    capacities: &[u64],
    policies: &[String],
) -> anyhow::Result<Vec<Answer>> {
    let policies = policies.iter().map(|text| text.parse()).collect::<Result<Vec<Policy>, _>>()?;
    let mut trace = input.open(paths, None)?;
    let mut forecast = Forecast::new(&Head::read(&mut trace, goal)?, capacities, &policies)?;
    trace.read(|batch| forecast.feed(batch))?;
    trace.warn();
    let mut answers = Vec::new();
    for policy in policies {
        for &capacity in capacities {
            let expected = forecast.expect(capacity, policy)?;
            answers.push(Answer {
                policy: policy.to_string(),
                capacity,
                hit_ratio: expected.ratios.requests,
                byte_hit_ratio: goal.weighted.then_some(expected.ratios.bytes),
                setting: expected.setting.to_string(),
            });
        }
    }
    Ok(answers)
}
