// Medplum's router and in-memory store behind HTTP on loopback. It has no CapabilityStatement and no rollback.
// Next links are not added, so a search must fit in one page.
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { getStatus, normalizeOperationOutcome } from '@medplum/core';
import { FhirRouter, MemoryRepository } from '@medplum/fhir-router';
import './definitions.mjs';

const router = new FhirRouter();
const store = new MemoryRepository();

async function route(request) {
  const sent = await text(request);
  const call = { method: request.method, url: request.url.slice('/fhir/'.length), headers: request.headers };
  const rest = { pathname: '', params: {}, query: {}, config: { transactions: true } };
  return router.handleRequest({ ...call, ...rest, body: sent ? JSON.parse(sent) : undefined }, store);
}

createServer(async (request, reply) => {
  const [outcome, resource] = await route(request).catch((error) => [normalizeOperationOutcome(error)]);
  reply.writeHead(getStatus(outcome), { 'Content-Type': 'application/fhir+json' });
  reply.end(JSON.stringify(resource ?? outcome));
}).listen(Number(process.argv[2]), '127.0.0.1');
