//! Gets lines from the workers to the access log without ever making a request wait.
//!
//! Each worker gathers lines and hands them over in batches to a thread that does the writing. If that thread falls too
//! far behind, batches are dropped and counted.

use std::cell::{Cell, RefCell};
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use covey_config as config;
use tokio::sync::oneshot;

use crate::worker::Worker;

const MAX_BACKLOG_BYTES: usize = 8 << 20;
/// How long a line may wait in a worker for others to join it.
const MAX_DELAY: Duration = Duration::from_millis(50);

/// Its thread ends when this is dropped.
pub(crate) struct AccessLog {
    pub config: config::AccessLog,
    orders: Sender<Order>,
    backlog: Arc<Backlog>,
}

struct Backlog {
    bytes: AtomicUsize,
    dropped_lines: Arc<AtomicU64>,
}

enum Order {
    Write(Vec<u8>),
    Reopen,
    Confirm(oneshot::Sender<()>),
}

impl AccessLog {
    pub fn open(config: config::AccessLog, dropped_lines: Arc<AtomicU64>) -> io::Result<Self> {
        let (orders, receiver) = mpsc::channel();
        let backlog = Arc::new(Backlog { bytes: AtomicUsize::new(0), dropped_lines });
        let output = open(config.file.as_deref())?;
        let path = config.file.clone();
        let shared = backlog.clone();
        std::thread::Builder::new().name("access-log".into()).spawn(move || write(output, path, &receiver, &shared))?;
        Ok(Self { config, orders, backlog })
    }

    /// Opens the file by its name again, as after a rotation.
    pub fn reopen(&self) {
        let _ = self.orders.send(Order::Reopen);
    }

    /// Resolves when all that was handed over before has been written.
    pub async fn written(&self) {
        let (confirm, confirmed) = oneshot::channel();
        let _ = self.orders.send(Order::Confirm(confirm));
        let _ = confirmed.await;
    }

    fn submit(&self, lines: Vec<u8>) {
        if self.backlog.bytes.load(Relaxed) > MAX_BACKLOG_BYTES {
            return self.backlog.count_dropped(&lines);
        }
        self.backlog.bytes.fetch_add(lines.capacity(), Relaxed);
        let _ = self.orders.send(Order::Write(lines));
    }
}

impl Backlog {
    fn count_dropped(&self, lines: &[u8]) {
        self.dropped_lines.fetch_add(memchr::memchr_iter(b'\n', lines).count() as u64, Relaxed);
    }
}

fn write(mut output: Box<dyn Write + Send>, path: Option<PathBuf>, orders: &Receiver<Order>, backlog: &Backlog) {
    let mut is_failing = false;
    for order in orders {
        match order {
            Order::Write(lines) => {
                let written = output.write_all(&lines).and_then(|()| output.flush());
                backlog.bytes.fetch_sub(lines.capacity(), Relaxed);
                if let Err(error) = &written {
                    backlog.count_dropped(&lines);
                    if !is_failing {
                        tracing::warn!(?path, %error, "cannot write the access log; lines are dropped until it works again");
                    }
                }
                is_failing = written.is_err();
            }
            Order::Reopen => match open(path.as_deref()) {
                Ok(reopened) => output = reopened,
                Err(error) => tracing::warn!(?path, %error, "cannot reopen the access log; the old file stays in use"),
            },
            Order::Confirm(confirm) => drop(confirm.send(())),
        }
    }
}

fn open(path: Option<&Path>) -> io::Result<Box<dyn Write + Send>> {
    let Some(path) = path else { return Ok(Box::new(io::stdout())) };
    // Opening a pipe only to write would wait for a reader.
    let is_pipe = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
    Ok(Box::new(OpenOptions::new().append(true).create(true).read(is_pipe).mode(0o640).open(path)?))
}

/// One worker's lines that have not been handed over yet, and the log that they are for.
#[derive(Default)]
pub(crate) struct LogBuffer {
    batch: RefCell<Option<(Arc<AccessLog>, Vec<u8>)>>,
    flush_is_due: Cell<bool>,
}

impl LogBuffer {
    pub fn write(worker: &Rc<Worker>, log: &Arc<AccessLog>, line: impl FnOnce(&mut Vec<u8>)) {
        let Self { batch, flush_is_due } = &worker.log_buffer;
        if batch.borrow().as_ref().is_some_and(|(other, _)| !Arc::ptr_eq(other, log)) {
            worker.log_buffer.flush();
        }
        let mut open = batch.borrow_mut();
        let (_, lines) = open.get_or_insert_with(|| (log.clone(), Vec::with_capacity(log.config.buffer_size + 1024)));
        line(lines);
        let is_full = lines.len() >= log.config.buffer_size;
        drop(open);
        if is_full {
            worker.log_buffer.flush();
        } else if !flush_is_due.replace(true) {
            let worker = worker.clone();
            tokio::task::spawn_local(async move {
                tokio::time::sleep(MAX_DELAY).await;
                worker.log_buffer.flush_is_due.set(false);
                worker.log_buffer.flush();
            });
        }
    }

    pub fn flush(&self) {
        if let Some((log, lines)) = self.batch.take() {
            log.submit(lines);
        }
    }
}
