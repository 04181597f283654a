//! The last lines of this node's log.

use std::collections::VecDeque;
use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex, PoisonError};

use tracing::field::Field;
use tracing::{Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

use crate::api::Event;

const KEPT: usize = 50;
const KEPT_OF_A_KIND: usize = 10;
const MAX_CHARACTERS: usize = 400;

/// Its clones share their lines.
#[derive(Clone, Default)]
pub struct Events(Arc<Mutex<VecDeque<(&'static str, Event)>>>);

impl Events {
    /// The newest first.
    pub fn recent(&self) -> Vec<Event> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).iter().map(|(_, event)| event.clone()).collect()
    }
}

impl<S: Subscriber> Layer<S> for Events {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let level = event.metadata().level();
        let place = event.metadata().name();
        let mut text = String::new();
        if *level > Level::INFO {
            return;
        }
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ =
                if field.name() == "message" { write!(text, "{value:?}") } else { write!(text, " {field}={value:?}") };
        });
        let (time, level) = (jiff::Timestamp::now().to_string(), level.as_str().to_lowercase());
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // One kind of line, such as that for a failed request, must not push out all the others.
        let alike = lines.iter().enumerate().filter(|(_, (other, _))| *other == place).nth(KEPT_OF_A_KIND - 1);
        let surplus = alike.map_or(KEPT - 1, |(position, _)| position);
        lines.remove(surplus);
        lines.push_front((place, Event { time, level, text: format!("{text:.MAX_CHARACTERS$}") }));
    }
}
