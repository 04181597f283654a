//! The `routing` block.

use crate::Kind;
use crate::reader::Block;
use crate::value::choice;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// Takes the requests that match no route, unless their listener has a default of its own.
    pub default_route: Option<String>,
    pub kong_order: KongOrder,
}

/// Kong's manual and Kong itself rank routes differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KongOrder {
    /// As Kong 3.x runs: paths earn a point, and a route without hosts ranks with wildcard hosts.
    #[default]
    Actual,
    /// As its manual says: paths earn none, and a route without hosts ranks with literal hosts.
    Documented,
}

impl Routing {
    pub(crate) fn read(block: &mut Block<'_>) -> Self {
        let orders = [("actual", KongOrder::Actual), ("documented", KongOrder::Documented)];
        Self {
            default_route: block.reference("default-route", Kind::Route),
            kong_order: block.get("kong-order", choice(&orders)).unwrap_or_default(),
        }
    }
}
