// claim_trace.js grpc|proto|http controller|forkd [TRACEPARENT]
//
// Sends one process's half of a Mitos claim's trace through OpenTelemetry's own exporter, which
// takes its endpoint and token from the environment.  The controller prints the traceparent that
// forkd continues.
"use strict";

const [exporterName, service, traceparent] = process.argv.slice(2);

const api = require("@opentelemetry/api");
const {W3CTraceContextPropagator} = require("@opentelemetry/core");
const {OTLPTraceExporter} = require(`@opentelemetry/exporter-trace-otlp-${exporterName}`);
const {resourceFromAttributes} = require("@opentelemetry/resources");
const {BasicTracerProvider, BatchSpanProcessor} = require("@opentelemetry/sdk-trace-base");

const fork = {"snapshot.id": "snap-1", "sandbox.id": "sb-1", "fork_time_ms": 27.5, "env.secret": "hush"};

// Each span is the parent of the next: name, start and duration in ms, and attributes.
const chains = {
	controller: [
		["controller.reconcileClaim", 0, 42, {"claim.name": "c1", "claim.namespace": "dev", "pool": "py"}],
		["controller.forkOnNode", 3, 35, {"node": "n1", "snapshot": "snap-1"}],
	],
	forkd: [
		["forkd.Fork", 5, 31, fork],
		["engine.fork", 6, 27, fork],
	],
};

const provider = new BasicTracerProvider({
	resource: resourceFromAttributes({"service.name": service}),
	spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter())],
});
const propagator = new W3CTraceContextPropagator();
const second = Number(process.env.CLAIMED_AT);
let context = propagator.extract(api.ROOT_CONTEXT, {traceparent}, api.defaultTextMapGetter);

for (const [name, start, duration, attributes] of chains[service]) {
	const span = provider.getTracer("mitos").startSpan(name, {attributes, startTime: [second, start * 1e6]}, context);

	span.end([second, (start + duration) * 1e6]);
	context = api.trace.setSpan(context, span);
}
propagator.inject(context, null, {set: (carrier, key, value) => console.log(value)});

// A refused export rejects this, and so fails the process.
provider.forceFlush().then(() => provider.shutdown());
