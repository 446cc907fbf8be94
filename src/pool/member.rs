//! A cache of any types, as its pool sees it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crate::store::{Chore, Deferred, Status, Store, removal};

/// The room that a member may be made to give up.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    Unused,
    Unpinned,
    All,
}

pub(super) trait Member: Send + Sync {
    fn status(&self) -> &Arc<Status>;

    /// Lowers its capacity by up to this much. The chore hands over the entries that left.
    fn give_up(self: Arc<Self>, room: u64, reach: Reach) -> Chore;
}

/// One member's panic is no concern of the caller's. The panic hook has reported it.
fn contain(work: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(work));
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Member for Store<K, V> {
    fn status(&self) -> &Arc<Status> {
        self.status()
    }

    fn give_up(self: Arc<Self>, room: u64, reach: Reach) -> Chore {
        let (mut deferred, capacity) = (Deferred::new(), Store::status(&self).budget().capacity());
        contain(|| match reach {
            Reach::Unused => removal::release(&self, room, None),
            Reach::Unpinned => removal::release(&self, room, Some(&mut deferred)),
            Reach::All => removal::resize(&self, capacity.saturating_sub(room), &mut deferred),
        });
        Box::new(move || {
            deferred.finish(Store::status(&self), |it| contain(|| self.listener().tell(it)));
            // Its last handle may have gone meanwhile.
            contain(|| drop(self));
        })
    }
}
