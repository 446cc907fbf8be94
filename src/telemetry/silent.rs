//! The exporter of a build without `metrics`. It never asks for anything to publish.

use std::sync::Arc;

use super::{Source, Stats};
use crate::tuner::Advice;

pub(crate) struct Exporter(String);

impl Exporter {
    pub(crate) fn new(name: String) -> Self {
        Self(name)
    }

    pub(crate) fn name(&self) -> &str {
        &self.0
    }

    pub(crate) fn has_audience(&self) -> bool {
        false
    }

    pub(crate) fn is_due(&self) -> bool {
        false
    }

    pub(crate) fn publish(&mut self, _: &Stats, _: &Advice) {}

    pub(crate) fn retire(&mut self) {}
}

pub(crate) struct Registration;

impl Registration {
    pub(crate) fn new(_: Arc<dyn Source>) -> Self {
        Self
    }
}
