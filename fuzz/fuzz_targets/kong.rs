//! Any bytes are refused with a report that can be drawn, or import to KDL that loads.
#![no_main]

use covey_config::{Document, kong};

libfuzzer_sys::fuzz_target!(
    |bytes: &[u8]| match kong::import("fuzz", bytes, &["cors".into()], &|_| Some("x".into())) {
        Err(report) => assert!(!report.draw(true).is_empty()),
        Ok(import) => drop(Document::parse("imported", import.kdl.as_bytes()).unwrap()),
    }
);
