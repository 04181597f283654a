//! The node's own log, on standard error. A reader that stalls loses lines; it does not stall the node.

use covey_config::{LogFormat, LogLevel, Observability};
use tracing::level_filters::LevelFilter;
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, reload};

use crate::overview::Events;
use crate::terminal;

const BACKLOG_LINES: usize = 4096;

type Output = Box<dyn Layer<Registry> + Send + Sync>;

pub struct Log {
    /// These outrank the config.
    flags: (Option<LogLevel>, Option<LogFormat>),
    in_force: (LogLevel, LogFormat),
    writer: NonBlocking,
    events: Events,
    output: reload::Handle<Output, Registry>,
}

impl Log {
    /// Dropping the guard writes what is left.
    pub fn start(level: Option<LogLevel>, format: Option<LogFormat>, events: Events) -> (Self, WorkerGuard) {
        let (writer, guard) = NonBlockingBuilder::default()
            .buffered_lines_limit(BACKLOG_LINES)
            .thread_name("log")
            .finish(std::io::stderr());
        let in_force = or_defaults(level, format);
        let (layer, output) = reload::Layer::new(output(in_force, writer.clone(), events.clone()));
        tracing_subscriber::registry().with(layer).init();
        (Self { flags: (level, format), in_force, writer, events, output }, guard)
    }

    pub fn follow(&mut self, config: &Observability) {
        let wanted = or_defaults(self.flags.0.or(config.log_level), self.flags.1.or(config.log_format));
        if std::mem::replace(&mut self.in_force, wanted) != wanted {
            let _ = self.output.reload(output(wanted, self.writer.clone(), self.events.clone()));
        }
    }
}

fn or_defaults(level: Option<LogLevel>, format: Option<LogFormat>) -> (LogLevel, LogFormat) {
    (level.unwrap_or(LogLevel::Info), format.unwrap_or(LogFormat::Text))
}

fn output((level, format): (LogLevel, LogFormat), writer: NonBlocking, events: Events) -> Output {
    // openraft and chitchat report each message to an absent peer as an error, and we say the same once.
    let (ours, libraries) = match level {
        LogLevel::Error => (LevelFilter::ERROR, LevelFilter::OFF),
        LogLevel::Warn => (LevelFilter::WARN, LevelFilter::OFF),
        LogLevel::Info => (LevelFilter::INFO, LevelFilter::OFF),
        LogLevel::Debug => (LevelFilter::DEBUG, LevelFilter::OFF),
        LogLevel::Trace => (LevelFilter::TRACE, LevelFilter::INFO),
    };
    // Spans are left out: one that began under one format cannot be shown in the other.
    let targets = Targets::new().with_target("covey", ours).with_default(libraries);
    let filter = filter_fn(move |what| what.is_event() && targets.would_enable(what.target(), what.level()))
        .with_max_level_hint(ours);
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    // The filter is outermost, or tracing would ask it again each time that a library passes a disabled line.
    match format {
        LogFormat::Text => layer.with_ansi(terminal::stderr_has_color()).and_then(events).and_then(filter).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).and_then(events).and_then(filter).boxed(),
    }
}

#[cfg(test)]
mod tests {
    use tracing::Subscriber;

    use super::*;

    #[test]
    fn what_is_not_logged_is_ruled_out_before_any_filter_is_asked() {
        let (writer, _guard) = tracing_appender::non_blocking(std::io::sink());
        let (layer, _) = reload::Layer::new(output(or_defaults(None, None), writer, Events::default()));
        assert_eq!(tracing_subscriber::registry().with(layer).max_level_hint(), Some(LevelFilter::INFO));
    }
}
