//! Any bytes are refused with a report that can be drawn, or load to a config that survives being stored.
#![no_main]

use covey_config::{Config, Document, render};
use covey_router::Router;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match Document::parse("fuzz", bytes) {
    Err(report) => assert!(!report.draw(true).is_empty()),
    Ok(Document { config, .. }) => {
        assert_eq!(Config::from_entries(config.entries().to_vec(), &Config::default()).unwrap(), config);
        assert_eq!(
            Document::parse("stored", render(config.entries()).as_bytes()).unwrap().config.routes,
            config.routes
        );
        Router::new(&config).shadowed();
    }
});
