//! The exporter of a build without `metrics`. It never asks for anything to publish.

use super::series::State;

pub(super) struct Exporter;

impl Exporter {
    pub(super) fn new() -> Self {
        Self
    }

    pub(super) fn has_audience(&self) -> bool {
        false
    }

    pub(super) fn take_turn(&mut self, _: u64) -> bool {
        false
    }

    pub(super) fn publish(&mut self, _: &str, _: &State) {}

    pub(super) fn retire(&mut self) {}
}
