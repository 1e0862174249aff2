//! A channel: its rules, which can be reloaded, and what outlives them.

mod board;
mod identity;
mod keys;
mod name;
mod notices;
mod passes;
mod path;
mod policy;
pub mod rules;
pub mod services;
mod session_ids;
mod settings;
mod state;

pub use board::{BoardError, CATCH_UP, Entry, Push};
pub use identity::{Identity, usual_spelling};
pub use name::{BreakName, TitleId};
pub use notices::{BreakDescription, ModeName, Notice, Notices, describe};
pub use passes::{Claims, PassError};
pub use path::check_path;
pub use policy::Policy;
pub use session_ids::SessionSample;
pub use settings::Settings;
pub use state::Channel;
