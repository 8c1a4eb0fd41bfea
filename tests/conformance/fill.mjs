// In: a Questionnaire and responses. Out: each response as LHC-Forms hands it back, with its calculated items.
import { readFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import { JSDOM, VirtualConsole } from 'jsdom';

const { window } = new JSDOM('', {
  url: 'http://localhost/',
  runScripts: 'outside-only',
  pretendToBeVisual: true,
  virtualConsole: new VirtualConsole(),
});
window.ResizeObserver = class {
  observe() {}
  unobserve() {}
  disconnect() {}
};
window.fetch = async () => {
  throw new Error('the form tried to use the network');
};
for (const script of ['webcomponent/assets/lib/zone.min.js', 'webcomponent/lhc-forms.js', 'fhir/R4/lformsFHIR.min.js']) {
  window.eval(readFileSync(new URL(`node_modules/lforms/dist/lforms/${script}`, import.meta.url), 'utf8'));
}

// Parsed inside the window, since LHC-Forms tests for its own realm's arrays.
const { questionnaire, responses } = window.JSON.parse(await text(process.stdin));
const filled = [];
const seconds = [];
for (const questionnaireResponse of responses) {
  const started = performance.now();
  const holder = window.document.createElement('div');
  window.document.body.append(holder);
  const fresh = window.JSON.parse(JSON.stringify(questionnaire));
  await window.LForms.Util.addFormToPage(fresh, holder, { questionnaireResponse, fhirVersion: 'R4' });
  filled.push(window.LForms.Util.getFormFHIRData('QuestionnaireResponse', 'R4', holder));
  holder.remove();
  seconds.push((performance.now() - started) / 1000);
}
// The window's timers would keep the process alive.
process.stdout.write(JSON.stringify({ filled, seconds }), () => process.exit());
