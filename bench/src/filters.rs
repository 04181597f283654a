//! What filters cost the routes that have them, and the routes that do not.

#[path = "../../examples/agent.rs"]
mod example;

use std::os::unix::net::UnixListener;

use anyhow::Result;
use covey_testkit::Covey;

use crate::Options;
use crate::contender::{Contender, Rig, pin_this_thread};
use crate::figures::Spread;
use crate::load::{Load, Measurement, measure};

/// With the filters of the route that is measured. In all but the first, another route has every filter.
const CASES: [(&str, &str); 4] = [
    ("No filter in the config", ""),
    ("Filters on another route", ""),
    ("`headers`", "filters edit"),
    ("An agent", "agents guard"),
];

pub async fn run(covey: Covey, options: &Options) -> Result<()> {
    let rig = Rig::new(covey).await?;
    let socket = rig.path("agent.sock");
    let (listener, core) = (UnixListener::bind(&socket)?, rig.load_core);
    std::thread::spawn(move || pin_this_thread(core).map(|()| example::serve(&listener)));
    let others = format!(
        r#"agents {{ agent guard {{ unix-socket {socket:?} }} }}
        filters {{ filter edit {{ type headers; set {{ X-A a }} }}; filter cors {{ type cors }}; filter zip {{ type compress }} }}
        routes {{ route other {{ matches {{ path "/other" }}; filters edit cors zip; agents guard; upstream app }} }}"#
    );

    let mut proxy = rig.start(Contender::Covey, false).await?;
    let mut results = CASES.map(|_| Vec::new());
    let plain = proxy.config().await?;
    // Many short turns, since some of the differences are smaller than the machine's drift.
    for round in 0..4 * options.rounds as usize {
        for case in (round..round + CASES.len()).map(|turn| turn % CASES.len()) {
            let config = plain.replace("route \"all\" {", &format!("route \"all\" {{ {}\n", CASES[case].1));
            proxy.node()?.apply(&(config + if case == 0 { "" } else { &others })).await;
            results[case].push(measure(&rig, &mut proxy, Load::Small, 1).await?);
        }
    }

    println!("\nFilters, on one core. Median (least-most) of {} turns of a second.\n", results[0].len());
    println!("| Route | Covey's CPU per request, µs | Over the first |\n|---|---|---|");
    let cpu = |turns: &[Measurement]| Vec::from_iter(turns.iter().map(|turn| turn.cpu_micros));
    for ((name, _), turns) in CASES.iter().zip(&results) {
        println!(
            "| {name} | {:.0} | {:.2} |",
            Spread::of(cpu(turns)).median,
            Spread::of_ratios(&cpu(turns), &cpu(&results[0]))
        );
    }
    Ok(())
}
