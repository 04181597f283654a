//! A run as one HTML page: the verdicts, and latency and errors over time with the faults shaded.

use std::collections::BTreeSet;

use crate::checks::{SHOWN, Verdict};
use crate::faults::Layer;
use crate::history::{History, Outcome, Route, Span};

const WIDTH: f64 = 1100.0;
const MARGIN: f64 = 50.0;
const LATENCY_HEIGHT: f64 = 160.0;
const ERRORS_HEIGHT: f64 = 44.0;
/// The latency axis runs from a tenth of a millisecond over so many powers of ten.
const DECADES: f64 = 5.0;

/// How a call ended, which is also its class in the page's style.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Ok,
    /// As it should: over a limit, or on a node that was down.
    Expected,
    Error,
}

pub fn page(history: &History, verdicts: &[Verdict]) -> String {
    let verdict = |Verdict { promise, figures, breaches }: &Verdict| {
        let (class, word) = if breaches.is_empty() { ("ok", "✓ held") } else { ("error", "✗ broken") };
        let shown: String = breaches.iter().take(SHOWN).map(|breach| format!("<li>{}", escape(breach))).collect();
        format!("<tr><td class={class}>{word}<td>{promise}<ul>{shown}</ul><td>{figures}")
    };
    let fault = |injection: &crate::history::Injection| {
        let (Span { from, to }, effect) = (injection.span, &injection.effect);
        let evidence = escape(effect.evidence.as_deref().unwrap_or("no effect"));
        format!("<tr><td>{from:.1}–{to:.1} s<td>{}<td>{}<td>{evidence}", injection.fault, escape(&effect.what))
    };
    let operations = history.operations.iter().map(|operation| match operation.outcome {
        Outcome::Done(_) | Outcome::Outdated => (operation.span, Mark::Ok),
        Outcome::Refused => (operation.span, Mark::Expected),
        Outcome::Unknown => (operation.span, Mark::Error),
    });
    let proxied = history.requests.iter().filter(|request| matches!(request.path, Route::Plain | Route::Sticky(_)));
    let requests = proxied.map(|request| match &request.answer {
        Ok(answer) if answer.status == 200 => (request.span, Mark::Ok),
        _ if history.was_up(request.node, request.span) => (request.span, Mark::Error),
        _ => (request.span, Mark::Expected),
    });
    let title = format!("Covey under faults: {} nodes, seed {}", history.settings.nodes, history.settings.seed);
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>{title}</title><style>{}</style><h1>{title}</h1>\
         <table>{}</table><p>Shaded are faults of <b class=links>links</b> <b class=nodes>nodes</b> \
         <b class=backends>backends</b> <b class=clocks>clocks</b>; point at one for its name.\
         <h2>Config operations</h2>{}<h2>Requests</h2>{}<h2>Faults</h2><table>{}</table>",
        include_str!("report.css"),
        verdicts.iter().map(verdict).collect::<String>(),
        chart(history, &Vec::from_iter(operations), ["answered", "refused", "unknown"]),
        chart(history, &Vec::from_iter(requests), ["served", "sent to a node that was down", "failed"]),
        history.injections.iter().map(fault).collect::<String>(),
    )
}

fn chart(history: &History, calls: &[(Span, Mark)], [ok, expected, error]: [&str; 3]) -> String {
    let x = |time: f64| MARGIN + (WIDTH - MARGIN) * time / history.length.max(1.0);
    let y = |seconds: f64| LATENCY_HEIGHT * (1.0 - ((seconds.log10() + 4.0) / DECADES).clamp(0.0, 1.0));
    let bottom = LATENCY_HEIGHT + 10.0 + ERRORS_HEIGHT;
    let mut parts = Vec::new();
    for injection in &history.injections {
        let class = match injection.fault.layer() {
            Layer::Links => "links",
            Layer::Nodes => "nodes",
            Layer::Backends => "backends",
            Layer::Clocks => "clocks",
        };
        let left = x(injection.span.from);
        let right = x(injection.span.to);
        let name = injection.fault;
        parts.push(format!(
            "<rect class={class} x={left:.1} width={:.1} height={bottom}><title>{name}</title></rect>",
            right - left
        ));
    }
    for (seconds, label) in [(0.001, "1 ms"), (0.01, "10 ms"), (0.1, "100 ms"), (1.0, "1 s")] {
        let y = y(seconds);
        parts.push(format!("<path class=grid d='M{MARGIN} {y}H{WIDTH}'/><text y={}>{label}</text>", y + 4.0));
    }
    let step = (history.length / 100.0).ceil().max(1.0) as usize * 10;
    let ticks = (0..history.length as usize).step_by(step);
    parts.extend(ticks.map(|second| format!("<text x={:.0} y={}>{second} s</text>", x(second as f64), bottom + 14.0)));

    // One dot for each pixel, so that a long run makes no larger page.
    let dots: BTreeSet<_> =
        calls.iter().map(|(span, mark)| (*mark, x(span.from) as u32, y(span.length()) as u32)).collect();
    let mut errors = vec![[0_u32; 2]; history.length as usize + 1];
    for (span, mark) in calls.iter().filter(|(_, mark)| *mark != Mark::Ok) {
        if let Some(counts) = errors.get_mut(span.from as usize) {
            counts[usize::from(*mark == Mark::Error)] += 1;
        }
    }
    let most = errors.iter().flatten().copied().max().unwrap_or(0).max(1);
    for (mark, class) in [(Mark::Ok, "ok"), (Mark::Expected, "expected"), (Mark::Error, "error")] {
        let dots = dots.iter().filter(|dot| dot.0 == mark).map(|(_, x, y)| format!("M{x} {y}h2"));
        let counts = (0..)
            .zip(&errors)
            .filter(|_| mark != Mark::Ok)
            .map(|(second, counts)| (second, counts[usize::from(mark == Mark::Error)]));
        let bars = counts.filter(|(_, count)| *count > 0).map(|(second, count)| {
            format!(
                "M{:.0} {bottom}v-{:.0}",
                x(f64::from(second) + 0.5),
                (ERRORS_HEIGHT * f64::from(count) / f64::from(most)).max(2.0)
            )
        });
        parts.push(format!("<path class={class} d='{}'/>", dots.chain(bars).collect::<String>()));
    }
    format!(
        "<p>Each call's latency, and below it those each second that did not succeed: <span class=ok>● {ok}</span> \
         <span class=expected>● {expected}</span> <span class=error>● {error}</span>\
         <svg viewBox='0 0 {WIDTH} {}'>{}<text y={}>{most}/s</text></svg>",
        bottom + 20.0,
        parts.concat(),
        LATENCY_HEIGHT + 20.0,
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
