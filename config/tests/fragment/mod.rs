//! Makes a whole config of a piece of one, as manuals print them.

/// Puts `fragment` into the blocks that it belongs in, and adds a listener and any upstream that it names and lacks.
pub fn complete(fragment: &str) -> String {
    let first_line = fragment.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with("//")).unwrap();
    let mut config = match first_line.split(' ').next().unwrap() {
        kind @ ("route" | "listener" | "upstream") => format!("{kind}s {{\n{fragment}\n}}\n"),
        _ => format!("{fragment}\n"),
    };
    if !config.contains("listeners {") {
        config += "listeners { listener \"added\" { address \"127.0.0.1:1\" } }\n";
    }
    let mut named: Vec<_> = fragment.split("upstream \"").skip(1).filter_map(|rest| rest.split('"').next()).collect();
    named.sort_unstable();
    named.dedup();
    for name in named.into_iter().filter(|name| !fragment.contains(&format!("upstream \"{name}\" {{"))) {
        config += &format!("upstreams {{ upstream \"{name}\" {{ target \"127.0.0.1:2\" }} }}\n");
    }
    config
}
