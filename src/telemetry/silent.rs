//! The exporter of a build without `metrics`, or under loom. It has the methods of the real
//! exporter, and never asks for anything to publish.

use super::series::SeriesInput;

pub(super) struct Exporter;

impl Exporter {
    pub(super) fn new() -> Self {
        Self
    }

    pub(super) fn can_publish(&self) -> bool {
        false
    }

    pub(super) fn take_turn(&mut self, _: u64) -> bool {
        false
    }

    pub(super) fn publish(&mut self, _: &str, _: &SeriesInput) {}

    pub(super) fn retire(&mut self) {}
}
