//! `Display` and `Debug` for a pool. `Display` prints a table of the members.

use std::fmt;

use super::Pool;
use crate::telemetry::Monitored;

/// Prints a line for each member. Once members have forecasts, a last line gives the predicted hit
/// ratios at the pool's capacity, at half of it and at twice it.
impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ledger = self.0.lock();
        let rows = Vec::from_iter(ledger.members().values().filter_map(|member| {
            let status = member.status();
            let name = status.monitor().name().escape_debug().to_string();
            Some((name, status.declared_weight(), status.weight(), status.share()?))
        }));
        let outlook = ledger.outlook;
        drop(ledger);
        let width = rows.iter().map(|row| row.0.chars().count()).fold("cache".len(), usize::max);
        write!(
            f,
            "{:width$} {:>15} {:>7} {:>7}  last unit saves",
            "cache", "weight", "share", "target"
        )?;
        for (name, weight, taken, share) in rows {
            let [held, target] = [taken, share.target].map(|room| 100.0 * share.part(room));
            let saving = share.saving.map_or("-".into(), |it| format!("{it:.2e} a request"));
            write!(f, "\n{name:width$} {weight:>15} {held:>6.1}% {target:>6.1}%  {saving}")?;
        }
        let Some(outlook) = outlook else { return Ok(()) };
        let [half, own, double] = outlook.by_scale.map(|ratio| 100.0 * ratio);
        write!(
            f,
            "\npredicted hits: {own:.1}%; {half:.1}% with half the capacity, {double:.1}% with twice"
        )
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (capacity, weight) = (self.capacity(), self.weight());
        f.debug_struct("Pool")
            .field("capacity", &capacity)
            .field("weight", &weight)
            .finish_non_exhaustive()
    }
}
