//! Holds the chart's alert rules and Grafana panels to what daemons export. `e2e/run monitoring` checks their syntax.

use serde_json::Value;

use super::Sample;

const RULES: &str = include_str!("../../../../../charts/cuttle/monitoring/rules.yaml");
const DASHBOARD: &str = include_str!("../../../../../charts/cuttle/monitoring/dashboard.json");
const OPERATORS: [&str; 3] = ["and", "or", "unless"];
/// These take a list of labels.
const MODIFIERS: [&str; 2] = ["by", "on"];

/// Panics unless every query names only metrics and labels that some sample has.
pub fn name_only(samples: &[Sample]) {
    let files: [Value; 2] = [serde_yaml::from_str(RULES).unwrap(), serde_json::from_str(DASHBOARD).unwrap()];
    for file in &files {
        let queries = queries(file);
        assert!(queries.len() > 10);
        for query in queries {
            assert_eq!(unknown_names(query, samples), [""; 0], "in {query}");
        }
    }
    let wrong = r#"sum by (hots) (rate(cuttle_osd_client_bytes_total{op="read"}[5m])) or cuttle_redy"#;
    assert_eq!(unknown_names(wrong, samples), ["cuttle_redy", "hots", "op"]);
}

fn queries(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(queries).collect(),
        Value::Object(fields) => {
            value["expr"].as_str().into_iter().chain(fields.values().flat_map(queries)).collect()
        }
        _ => Vec::new(),
    }
}

fn unknown_names<'a>(query: &'a str, samples: &[Sample]) -> Vec<&'a str> {
    let (mut metrics, mut labels) = names(query);
    let has_label =
        |sample: &Sample, label: &str| sample.labels.iter().any(|it| it.split('=').next() == Some(label));
    // Prometheus adds `up`, which has the labels of any sample's target, and in Kubernetes `namespace`.
    let named: Vec<_> = samples.iter().filter(|sample| metrics.contains(&sample.name.as_str())).collect();
    metrics.retain(|&name| name != "up" && !named.iter().any(|sample| sample.name == name));
    labels.retain(|&label| label != "namespace" && !named.iter().any(|sample| has_label(sample, label)));
    [metrics, labels].concat()
}

/// The metrics and the labels in a query.
fn names(query: &str) -> (Vec<&str>, Vec<&str>) {
    let (mut metrics, mut labels, mut rest, mut is_in_labels) = (Vec::new(), Vec::new(), query, false);
    while let Some(first) = rest.chars().next() {
        let end = match first {
            '"' => rest[1..].find('"').unwrap() + 2,
            '[' => rest.find(']').unwrap() + 1,
            'a'..='z' | 'A'..='Z' | '_' => {
                rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len())
            }
            _ => 1,
        };
        let token;
        (token, rest) = rest.split_at(end);
        let is_called = rest.trim_start().starts_with('(') || rest.trim_start().starts_with("by ");
        match token {
            "}" | ")" => is_in_labels = false,
            _ if token == "{" || MODIFIERS.contains(&token) => is_in_labels = true,
            _ if !first.is_alphabetic() || is_called || OPERATORS.contains(&token) => {}
            _ if is_in_labels => labels.push(token),
            _ => metrics.push(token),
        }
    }
    (metrics, labels)
}
