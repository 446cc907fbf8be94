//! How to apply the advice: as a cache's builder or, for the proxy's own log, as its flags.

use super::verdict::Verdict;
use crate::output::{counted, percent};
use crate::trace::Trace;

#[derive(Clone, Copy)]
pub struct Usage {
    is_for_proxy: bool,
    /// The reads that the figures are about, and those that were set aside.
    cacheable: u64,
    uncacheable: u64,
}

impl Usage {
    /// Call it once the trace has been read, and has given this many requests.
    pub fn of(trace: &Trace, cacheable: u64) -> Self {
        let (is_for_proxy, uncacheable) =
            (trace.files.layout().is_proxy_log, trace.files.tally().uncacheable());
        Self { is_for_proxy, cacheable, uncacheable }
    }

    /// A hit ratio as a share of all reads, if any were set aside.
    pub fn overall(self, hit_ratio: f64) -> Option<f64> {
        let all = (self.cacheable + self.uncacheable) as f64;
        (self.uncacheable > 0).then(|| hit_ratio * self.cacheable as f64 / all)
    }

    pub fn on_uncacheable(self, verdict: &Verdict) -> Option<String> {
        Some(format!(
            "These figures set aside {} that could not be cached, {} of the log. With those \
             counted, the proxy would hit {} of its requests.",
            counted(self.uncacheable, "request"),
            percent(1.0 - self.overall(1.0)?),
            percent(self.overall(verdict.point.best.requests)?),
        ))
    }

    /// A line of Rust, or of the shell.
    pub fn line(self, verdict: &Verdict) -> String {
        let Verdict { point, goal, .. } = verdict;
        if !self.is_for_proxy {
            return verdict.builder_line();
        }
        if !goal.weighted {
            return "checache-proxy --capacity BYTES  # --weighted advises in bytes".into();
        }
        format!("checache-proxy --capacity {} --objective {}", point.capacity, goal.objective)
    }
}
