//! The `filter` block.

use std::sync::Arc;

use super::RateLimit;
use crate::reader::Block;
use crate::unsupported::Risk;
use crate::value::choice;

/// A step that routes can name.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub id: Arc<str>,
    pub action: FilterAction,
}

#[derive(Clone, Debug, PartialEq)]
pub enum FilterAction {
    /// The routes that name it share its buckets.
    RateLimit(RateLimit),
    /// One of Sentinel's that Covey lacks. A route may name it only if going without it is safe.
    Unsupported { name: &'static str, risk: Risk },
}

impl Filter {
    pub(crate) fn read(id: Arc<str>, block: &mut Block<'_>) -> Option<Self> {
        // Without `cors`, browsers allow less. The others that guard decide who gets in, or to what.
        let safe = ["compress", "cors", "log", "timeout"].map(|name| (name, Risk::Safe));
        let guards = ["agent", "geo", "headers", "redirect", "url-rewrite"].map(|name| (name, Risk::GuardsAccess));
        let lacking =
            safe.into_iter().chain(guards).map(|(name, risk)| (name, Some(FilterAction::Unsupported { name, risk })));
        let types: Vec<_> = [("rate-limit", None)].into_iter().chain(lacking).collect();
        let action = match block.require("type", "\"rate-limit\"", choice(&types)) {
            Some(None) => FilterAction::RateLimit(RateLimit::read_filter(block)),
            lacking => {
                block.ignore_the_rest();
                lacking??
            }
        };
        Some(Self { id, action })
    }
}
