//! The cost of finding a route, as the routes grow in number, beside Kong's `atc-router`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use atc_router::ast::{Type, Value};
use atc_router::context::Context;
use atc_router::schema::Schema;
use covey_config::{Document, quote};
use covey_router::{Cache, Connection, Request, Router};
use http::Method;
use rand::distr::{Alphabetic, SampleString};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::Options;
use crate::figures::Spread;

const SIZES: [usize; 3] = [10, 1000, 10_000];
/// All different, and far more than the cache holds.
const PATHS: usize = 100_000;
const CACHE_SIZE: usize = 1000;
const SLICE: Duration = Duration::from_millis(400);

/// A route for each service, every tenth by a regex, and requests for services at random.
struct Workload {
    services: Vec<String>,
    /// With the route that each must find.
    paths: Vec<(String, usize)>,
}

#[derive(Clone, Copy, Debug)]
enum Matcher {
    Matches,
    Kong,
    Expressions,
    AtcRouter,
}

pub fn run(options: &Options) -> Result<()> {
    let matchers = [Matcher::Matches, Matcher::Kong, Matcher::Expressions, Matcher::AtcRouter];
    let workloads = SIZES.map(Workload::new);
    let mut nanos = matchers.map(|_| SIZES.map(|_| Vec::new()));
    for _ in 0..options.rounds {
        for (matcher, by_size) in matchers.iter().zip(&mut nanos) {
            for (workload, rounds) in workloads.iter().zip(by_size) {
                rounds.push(workload.measure(*matcher)?);
            }
        }
    }

    println!(
        "\nNanoseconds to find a route, with every path missing the cache. Median (least-most) of {} rounds.\n",
        options.rounds
    );
    println!(
        "| Routes as | 10 | 1,000 | 10,000 | 10,000 over 10 | `atc-router` over it, at 10,000 |\n|---|---|---|---|---|---|"
    );
    let ratio = Spread::of_ratios;
    for (matcher, [few, some, many]) in matchers.iter().zip(&nanos) {
        let [at_few, at_some, at_many] = [few, some, many].map(|rounds| Spread::of(rounds.iter().copied()).median);
        println!(
            "| {matcher:?} | {at_few:.0} | {at_some:.0} | {at_many:.0} | {:.1} | {:.0} |",
            ratio(many, few),
            ratio(&nanos[3][2], many)
        );
    }
    Ok(())
}

impl Workload {
    fn new(size: usize) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let services: Vec<_> = (0..size).map(|_| Alphabetic.sample_string(&mut random, 10).to_lowercase()).collect();
        let path = |number| {
            let route = random.random_range(0..size);
            (format!("/api/v1/{}/items/{number}", services[route]), route)
        };
        Self { paths: (0..PATHS).map(path).collect(), services }
    }

    /// Whether each route is a regex, and its text.
    fn routes(&self) -> impl Iterator<Item = (bool, String)> {
        self.services.iter().enumerate().map(|(index, name)| match index % 10 {
            0 => (true, format!("/api/v[0-9]+/{name}/items/[0-9]+")),
            _ => (false, format!("/api/v1/{name}/")),
        })
    }

    fn measure(&self, matcher: Matcher) -> Result<f64> {
        let expression =
            |(is_regex, path): (bool, String)| format!("http.path {} \"{path}\"", if is_regex { "~" } else { "^=" });
        let conditions = |(is_regex, path): (bool, String)| match matcher {
            Matcher::Matches => {
                format!("matches {{ {} {path:?} }}", if is_regex { "path-regex" } else { "path-prefix" })
            }
            Matcher::Kong => format!("kong {{ paths \"{}{path}\" }}", if is_regex { "~" } else { "" }),
            _ => format!("matches {{ expression {} }}", quote(&expression((is_regex, path)))),
        };
        if let Matcher::AtcRouter = matcher {
            let mut schema = Schema::default();
            schema.add_field("http.path", Type::String);
            let mut router = atc_router::router::Router::new(&schema);
            let mut context = Context::new(&schema);
            for (index, route) in self.routes().enumerate() {
                router
                    .add_matcher(0, uuid::Uuid::from_u128(index as u128), &expression(route))
                    .map_err(|error| anyhow!(error))?;
            }
            return self.time(|path| {
                context.reset();
                context.add_value("http.path", Value::String(path.to_owned()));
                router
                    .execute(&mut context)
                    .then(|| context.result.as_ref().map(|found| found.uuid.as_u128() as usize))?
            });
        }
        let routes = self
            .routes()
            .enumerate()
            .map(|(index, route)| format!("route r{index} {{ {}; builtin-handler health }}\n", conditions(route)));
        let text =
            format!("listeners {{ listener l address=\"[::]:1\" }}; routes {{ {} }}", routes.collect::<String>());
        let router = Router::new(&Document::parse("routes", text.as_bytes())?.config);
        let mut cache = Cache::new(CACHE_SIZE);
        let (headers, connection) = (Vec::new(), Connection::default());
        let request = Request {
            method: &Method::GET,
            host: b"api.example.com",
            path: b"",
            query: b"",
            headers: &headers,
            connection,
        };
        let nanos = self.time(|path| {
            router.find(&Request { path: path.as_bytes(), ..request }, &mut cache).map(|found| found.route)
        });
        ensure!(cache.stats().hits == 0, "the cache was hit");
        nanos
    }

    /// For each lookup, in the second of two slices of time. The first warms up.
    fn time(&self, mut find: impl FnMut(&str) -> Option<usize>) -> Result<f64> {
        let (mut batches, mut nanos) = (self.paths.chunks(100).cycle(), 0.0);
        for _ in 0..2 {
            let (started, mut count) = (Instant::now(), 0);
            for (path, route) in batches.by_ref().take_while(|_| started.elapsed() < SLICE).flatten() {
                ensure!(find(black_box(path)) == Some(*route), "{path} found the wrong route");
                count += 1;
            }
            nanos = started.elapsed().as_secs_f64() * 1e9 / f64::from(count);
        }
        Ok(nanos)
    }
}
