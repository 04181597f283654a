//! Every config in the manual and in `examples/` loads.
#![allow(clippy::unwrap_used)]

mod fragment;

use std::fs;
use std::path::{Path, PathBuf};

use covey_config::Document;

fn files(folder: &str, extension: &str) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder)).unwrap();
    let paths = paths
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|found| found == extension));
    paths.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn assert_loads_without_a_word(path: &Path, text: &str) {
    let report = Document::parse(&path.to_string_lossy(), text.as_bytes())
        .map_or_else(|report| report, |document| document.warnings());
    assert!(report.problems.is_empty(), "{}", report.draw(false));
}

#[test]
fn the_example_files_load() {
    let examples = [files("examples", "kdl"), files("deploy/compose", "kdl")].concat();
    assert!(!examples.is_empty());
    examples.iter().for_each(|(path, text)| assert_loads_without_a_word(path, text));
}

#[test]
fn the_manuals_examples_load() {
    let mut count = 0;
    for (path, page) in [files("docs", "md"), files(".", "md")].concat() {
        for example in page.split("```kdl\n").skip(1).filter_map(|rest| rest.split("```").next()) {
            assert_loads_without_a_word(&path, &fragment::complete(example));
            count += 1;
        }
    }
    assert!(count > 5);
}
