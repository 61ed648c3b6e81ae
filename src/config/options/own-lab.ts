export const installOptions = {};
