//! The cache through its public calls. No verdict here depends on timing.

mod background;
mod bounds;
mod builder;
mod bulk;
mod entries;
mod expiry;
mod forms;
mod iteration;
mod large;
mod listener;
mod lists;
mod loaders;
mod loaders_async;
mod objectives;
mod pins;
mod properties;
mod reference;
mod refresh;
mod resizing;
mod snapshots;
mod stalls;
mod support;
mod tuning;
mod update;
mod user_code;
mod writes;
