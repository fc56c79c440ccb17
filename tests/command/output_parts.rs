//! Tests results that many workers write, as one file or in several with `--parts`, and paths with an unsupported URL
//! scheme.

use crate::support::{Scratch, address};

/// Each part's name and bytes.
fn parts(scratch: &Scratch, folder: &str) -> Vec<(String, Vec<u8>)> {
    let read = |name: String| (name.clone(), std::fs::read(scratch.path(&format!("{folder}/{name}"))).unwrap());
    scratch.list(folder).into_iter().map(read).collect()
}

/// The tables are large enough for the workers to write them together, and `confusion` has several row groups.
#[test]
fn a_large_file_has_the_same_bytes_and_checksum_for_any_number_of_workers() {
    let scratch = Scratch::with_crowd(30_000, 60_000, 150_000, 5);
    for format in ["csv", "jsonl", "parquet"] {
        let job = format!("infer r.csv --method dawid-skene --rounds 1 --confusion --format {format}");
        let run = |workers: &str| {
            scratch.run(&format!("{job} {workers} --out o")).ok();
            let listed = scratch.json("o/summary.json")["outputs"].take();
            for file in listed.as_array().unwrap() {
                let bytes = std::fs::read(scratch.path("o").join(file["path"].as_str().unwrap())).unwrap();
                assert!(file["bytes"] == bytes.len() && file["blake3"] == blake3::hash(&bytes).to_string(), "{file}");
            }
            Vec::from_iter(listed.as_array().unwrap().iter().filter(|file| file["path"] != "report.html").cloned())
        };
        let alone = run("--threads 1");
        for workers in ["--threads 3", "--threads 40", "--processes 3 --threads 2"] {
            assert_eq!(run(workers), alone, "{format} {workers}");
        }
    }
}

/// Each rank runs in a folder of its own, as on hosts that share no disk.
#[test]
fn a_large_file_goes_through_rank_0_if_the_others_cannot_reach_it() {
    let hosts = [(); 2].map(|()| Scratch::with_crowd(30_000, 60_000, 150_000, 5));
    let job = "infer r.csv --method majority --out";
    hosts[0].run(&format!("{job} alone --threads 1")).ok();
    hosts[1].write("o/unrelated", "");
    let cluster = format!("--threads 2 --world-size 2 --coordinator {}", address());
    let ranks = [0, 1].map(|rank| hosts[rank].start(&format!("CORROBORATE_TOKEN=t {job} o {cluster} --rank {rank}")));
    ranks.into_iter().for_each(|rank| drop(rank.end().ok()));
    assert!(hosts[0].read("o/truths.csv") == hosts[0].read("alone/truths.csv"));
    assert!(hosts[0].read("o/truths.csv").len() > 2 << 20);
    assert!(hosts[0].list("o") == hosts[0].list("alone") && hosts[1].list("o") == ["unrelated"]);
}

#[test]
fn parts_add_up_to_the_whole_table_for_any_number_of_workers() {
    let scratch = Scratch::with_crowd(600, 300, 3000, 3);
    let job = "infer r.csv --graph g.csv --rounds 3 --confusion --top 2";
    scratch.run(&format!("{job} --out whole")).ok();
    for rows in [7, 250, 100_000] {
        scratch.run(&format!("{job} --parts={rows} --threads 1 --out one")).ok();
        scratch.run(&format!("{job} --parts={rows} --processes 2 --threads 4 --out many")).ok();
        assert_eq!(scratch.list("one/truths").len(), 300usize.div_ceil(rows));
        for table in ["truths", "candidates", "agents", "confusion"] {
            let found = parts(&scratch, &format!("one/{table}"));
            assert!(found == parts(&scratch, &format!("many/{table}")), "{table} in parts of {rows}");
            let whole = scratch.read(&format!("whole/{table}.csv"));
            let (header, body) = whole.split_at(whole.find('\n').unwrap() + 1);
            let bodies = found.iter().map(|(_, bytes)| bytes.strip_prefix(header.as_bytes()).unwrap());
            assert!(bodies.collect::<Vec<_>>().concat() == body.as_bytes(), "{table} in parts of {rows}");
        }
    }
    for (out, threads) in [("whole", 1), ("many", 5)] {
        scratch.run(&format!("{job} --parts=200 --format parquet --threads {threads} --out {out}")).ok();
    }
    assert!(parts(&scratch, "whole/agents") == parts(&scratch, "many/agents"));
    scratch.run(&format!("{job} --parts --out whole")).ok();
    assert!(!scratch.path("whole/truths.csv").exists() && scratch.list("whole/truths") == ["part-00000.csv"]);
}

#[test]
fn unsupported_url_schemes_are_refused_in_every_path() {
    let scratch = Scratch::with_crowd(60, 30, 300, 3);
    for words in [
        "infer gs://b/r.csv",
        "infer r.csv --graph gs://b/g.csv",
        "infer r.csv --out gs://b/o",
        "infer r.csv --checkpoint gs://b/o",
        "infer r.csv --save gs://b/o",
        "infer r.csv --config gs://b/o",
        "update gs://b/m",
        "update m --follow gs://b/in",
        "explain gs://b/m e1",
        "compare r.csv --truth t.csv --out gs://b/o",
        "simulate paper --out gs://b/o",
    ] {
        scratch.run(words).exits(2, &["gs:// is not supported"]);
    }
    assert!(!scratch.path("gs:").exists());
}
