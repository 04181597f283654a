//! Bugs that the fault-injection suite must catch. Without the feature `planted-bugs` they are not compiled.

#[cfg(all(feature = "planted-bugs", not(debug_assertions)))]
compile_error!("the feature `planted-bugs` is for debug builds only");

/// Runs the statements if the variable `COVEY_PLANTED_BUG` has this name.
macro_rules! planted {
    ($name:literal, $statements:block) => {
        #[cfg(feature = "planted-bugs")]
        if std::env::var_os("COVEY_PLANTED_BUG").is_some_and(|bug| bug == $name) $statements
    };
}

pub(crate) use planted;
